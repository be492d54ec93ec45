from market_data.settings import Settings


class Stress(Settings):
    pass
