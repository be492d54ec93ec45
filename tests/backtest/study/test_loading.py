import numpy as np
import pytest

from backtest.study.bundled import bundled_studies, bundled_study
from backtest.study.loading import input_files, load_study
from backtest.study.overrides import parse
from market_data.base.errors import InputError

GMAB = bundled_study("gmab")


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("contract.rider_fe=0.01", "contract.rider_fe is not a known key. Did you mean rider_fee?"),
        ("lapses.base=0.01", "lapses is not a known key. Did you mean lapse?"),
        ("strategies.full.greek='static'", "strategies[3].greek is not a known key. Did you mean greeks?"),
        ("experience.lapse.slop=1", "experience.lapse.slop is not a known key. Did you mean slope?"),
        ("hedge.seed=1", "Some forms of [simulation] have it"),
        ("lapse.cap=20", "lapse.cap = 20 must be at most 1. If you mean 20%, write 0.2."),
        ("lapse.base=6", "lapse.base = 6 must be at most 1. If you mean 6%, write 0.06."),
        ("contract.rider_fee=1.2", "If you mean 1.2%, write 0.012."),
        ("market.variance.initial=20", "for a volatility of 20%, write 0.04."),
        ("market.rate.initial=3", "If you mean 3%, write 0.03."),
        ("contract.surrender_charges=[0.05, 4]", "contract.surrender_charges[1] = 4 must be at most 1"),
        ("market.variance.sigma=-1", "market.variance.sigma = -1 must be at least 0."),
        ("market.spot=nan", "market.spot = NaN is not usable. Give a finite number."),
        ("lapse.floor=1%", "without quotes or a percent sign"),
        ("simulation.paths=2.5", "Give a whole number"),
        ("simulation.paths=20000000", "must be at most 10,000,000"),
        ("simulation.ledger_paths='every'", "simulation.ledger_paths"),
        ("contract.ratchet=1", "Give true or false"),
        ("lapse.model=logistc", 'lapse.model = "logistc" is unknown. Did you mean "logistic"?'),
        ("strategies.0.type=delta-rho", 'Did you mean "delta_rho"?'),
        ("strategies.0.type=nowhere.py:Mine", "there is no file"),
        ("strategies.0.greeks=flat", "Use 'no_lapse', 'static' or 'dynamic'"),
        ("strategies.0.name=delta", 'the name "delta" is used 2 times'),
        ("strategies.nine.lag=1", "Use one of: unhedged, delta, delta-rho, full"),
        ("lapse.floor=0.5", "lapse: floor 0.5 is above cap 0.11"),
        ("contract.term=10.1", "not a whole number of periods"),
        ("contract.type=glwb", "exactly one of withdrawal_rate and"),
        ("contract.death_benefit=true", "Add a [mortality] section"),
        ("hedge.put.tenor=0.1", "ends before the next of 4 rolls"),
        ("market.spot", "write it as section.key=VALUE"),
        ("lapse={base=", "the value is not TOML"),
        ("market.spot.x=1", "cannot be set inside a single value"),
    ],
)
def test_a_wrong_key_gets_its_cause_and_what_to_do(setting, message):
    with pytest.raises(InputError) as raised:
        load_study(GMAB, [setting])
    assert message in str(raised.value)
    assert "\n" not in str(raised.value)


def test_a_misspelt_key_is_not_also_reported_missing_and_all_faults_come_at_once(tmp_path):
    (file := tmp_path / "s.toml").write_text(
        GMAB.read_text().replace("slope", "sloep").replace("0.012", "12")
    )
    with pytest.raises(InputError) as raised:
        load_study(file)
    heading, *faults = str(raised.value).splitlines()
    assert heading == f"{file}:"
    assert [fault.split()[0] for fault in faults] == ["lapse.sloep", "contract.rider_fee"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_by_a_windows_editor(tmp_path, encoding):
    (file := tmp_path / "s.toml").write_bytes(
        ("# é\n" + GMAB.read_text()).replace("\n", "\r\n").encode(encoding)
    )
    assert load_study(file).model_dump() == load_study(GMAB).model_dump()


@pytest.mark.parametrize(
    ("line", "hint"),
    [("a = 4%", "0.2 for 20%"), ("a = 0,04", "with a point"), ('a = "C:\\data"', "forward slashes")],
)
def test_broken_toml_names_the_line_and_the_slip(tmp_path, line, hint):
    (file := tmp_path / "s.toml").write_text(f"[market]\n{line}\n")
    with pytest.raises(InputError, match=f"line 2.*{hint}"):
        load_study(file)


def test_changing_the_lapse_model_drops_only_the_old_models_keys():
    lapse = load_study(GMAB, ["lapse.rationality=0.5", 'lapse.model="aaa"']).lapse
    assert (lapse.model, lapse.base, lapse.rationality) == ("aaa", (0.06,), 0.5)


def test_partial_sections_inherit_and_follow_later_overrides():
    study = load_study(GMAB, ["experience.lapse.slope=2", "market.real_world.variance.theta=0.03"])
    study = load_study(study, {"lapse.cap": 0.2, "market.variance.kappa": 2})
    assert (study.experience.lapse.slope, study.experience.lapse.cap) == (2, 0.2)
    assert (study.market.real_world.variance.theta, study.market.real_world.variance.kappa) == (0.03, 2)


def test_files_are_relative_to_the_study(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text("def rate(time, moneyness, variance, rate):\n    return 0.05\n")
    (tmp_path / "s.toml").write_text(GMAB.read_text())
    monkeypatch.chdir(tmp_path.parent)
    study = load_study(f"{tmp_path.name}/s.toml", ["lapse.model=custom", "lapse.function=own.py:rate"])
    monkeypatch.chdir("/")
    assert input_files(load_study(study, {"simulation.seed": 2})) == [tmp_path.resolve() / "own.py"]


@pytest.mark.parametrize("name", bundled_studies())
def test_a_resolved_study_loads_as_itself(name):
    resolved = load_study(bundled_study(name)).model_dump(mode="json")
    assert load_study(resolved).model_dump(mode="json") == resolved


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        (r"key=C:\new files\table, 2024.csv", r"C:\new files\table, 2024.csv"),
        (r'key="C:\new\table.csv"', r"C:\new\table.csv"),
        (r'key="C:\\Users\\a.csv"', r"C:\Users\a.csv"),
        ("key=[lapse, matrix]", ["lapse", "matrix"]),
        ("'key=[lapse]'", ["lapse"]),
        (
            r"key={file=C:\Users\in force.xlsx, sheet = Q4}",
            {"file": r"C:\Users\in force.xlsx", "sheet": "Q4"},
        ),
        (
            "key=[{name=a,lag=1,on=true}, {name='b, c'}]",
            [{"name": "a", "lag": 1, "on": True}, {"name": "b, c"}],
        ),
        (r"""key={"a.b"=[1e-3, -2], c="say \"x\", y"}""", {"a.b": [0.001, -2], "c": 'say "x", y'}),
        ("key='2024'", "2024"),
    ],
)
def test_set_takes_words_and_paths_as_shells_pass_them(setting, value):
    assert parse([setting]) == [("key", value)]


def test_backslashes_that_toml_took_for_escapes_are_explained(tmp_path):
    (file := tmp_path / "s.toml").write_text(GMAB.read_text() + '[book]\nfile = "C:\\temp\\new.csv"')
    with pytest.raises(InputError, match=r"book\.file.*backslash.*forward slashes"):
        load_study(file)


def test_numpy_numbers_are_numbers():
    given = {
        "simulation": {"paths": np.int32(50), "seed": np.uint64(3)},
        "contract.rider_fee": np.float32(0.01),
        "contract.ratchet": np.True_,
        "contract.surrender_charges": np.array([0.05, 0.04]),
        "stress.sweep": {"lapse.slope": np.arange(3, 5)},
    }
    same = ["simulation={paths=50,seed=3}", "contract.rider_fee=0.01", "contract.ratchet=true"]
    same += ["contract.surrender_charges=[0.05,0.04]", 'stress.sweep={"lapse.slope"=[3,4]}']
    assert load_study(GMAB, given).model_dump_json() == load_study(GMAB, same).model_dump_json()
    keys = load_study(GMAB).origin[0] | {"simulation": given["simulation"]}
    assert load_study(keys).simulation.paths == 50
    with pytest.raises(InputError, match="Give a whole number"):
        load_study(GMAB, {"simulation.paths": np.True_})
