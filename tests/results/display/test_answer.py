from results.display.answer import answer, effectiveness, summary_warnings
from results.display.money import Money
from results.display.summary import sources_table

MONEY = Money(account=100.0)


def sources(summary):
    return {
        label.partition(" (")[0].removesuffix(" *"): figures
        for label, *figures in sources_table(summary).rows
    }


def test_the_answer_gives_the_summarys_figures(made_up_run):
    summary = made_up_run().summary
    best = summary["strategies"]["most"]
    risk, cost, lead, _prices = answer(summary)
    assert risk.startswith(f"“most” leaves the least risk: a standard deviation of ${best['std']:.2f} (")
    assert f"against {MONEY.at(summary['liability'], 'std')} with no hedge" in risk
    assert f"after costs of ${best['costs']:.3f}" in cost
    assert "“half”" in lead and "is beyond sampling error" in lead
    for label, line in (("Gimmel", best["lines"]["gimmel"]), ("Lapse basis risk", best["lapse_basis"])):
        assert sources(summary)[label] == [line["std"], line["variance_share"]]
    assert summary_warnings(summary) == []


def test_no_lead_is_claimed_without_evidence(made_up_run):
    def lead(*args, **options):
        return answer(made_up_run(*args, **options).summary)[2]

    assert "over “twin” is within sampling error" in lead(200, {"far": 1, "one": 0.5, "twin": 0.5})
    assert "cannot be said: rolling windows overlap" in lead(200, kind="rolling")
    assert "cannot be said: a sampling error needs at least 30 paths" in lead(5)
    assert "One path cannot show" in lead(1, kind="history")


def test_a_lone_strategy_is_not_called_the_best_and_may_add_risk(made_up_run):
    summary = made_up_run(strategies={"double": 2}, noise=0).summary
    text, unhedged = " ".join(answer(summary)), summary["liability"]
    assert "least" not in text and "next best" not in text
    assert f"deviation of {MONEY(2 * unhedged['std'], 2 * unhedged['std_error'])} (" in text
    assert f"against {MONEY.at(unhedged, 'std')} with no hedge" in text
    assert "no trading costs" in text
    assert sources(summary)["Gimmel"] == sources(summary)["Lapse basis risk"] == [0, 0]


def test_a_smaller_tail_and_an_offsetting_gimmel_are_said(made_up_run):
    summary = made_up_run().summary
    summary["lead"]["excess"]["half"] |= {"cte": -0.5, "cte_error": 0.4}
    summary["strategies"]["most"]["lines"]["gimmel"]["variance_share"] = -0.2
    assert "By CTE95, “half” does better, by $0.5, which is within sampling error." in " ".join(
        answer(summary)
    )
    assert sources(summary)["Gimmel"][1] == -0.2


def test_one_path_gets_amounts_in_place_of_shares(made_up_run):
    summary = made_up_run(1, {"none": 1.0}, kind="history").summary
    text, lines = " ".join(answer(summary)), summary["strategies"]["none"]["lines"]
    assert "%" not in text
    assert min(line["mean"] for line in lines.values()) == lines["rho"]["mean"]
    assert next(iter(sources(summary).items())) == ("Rho", [lines["rho"]["mean"]])


def test_the_effectiveness_line_is_the_best_strategys(made_up_run):
    summary = made_up_run().summary
    tests = summary["effectiveness"]["strategies"]["most"]["prospective"]
    tests["whole"]["offset"]["pass_rate"], tests["rho"]["offset"] = 0.75, {"reason": "Negligible."}
    assert effectiveness(summary) == (
        "Effectiveness of “most” (offset in the quarter): on the whole liability it passes in 75% of "
        "quarters, and on rho it cannot be tested."
    )


def test_doubtful_figures_raise_cautions(made_up_run):
    summary = made_up_run().summary
    summary["strategies"]["half"]["lines"]["unexplained"]["variance_share"] = 0.4
    summary["strategies"]["most"] |= {"std": 1.0, "std_error": 0.2}
    unexplained, loose = summary_warnings(summary)
    assert unexplained.startswith("40% of the variance of “half” is unexplained")
    assert "“most” is known only to 20%" in loose
