from market_data.settings import Settings


class Book(Settings):
    pass
