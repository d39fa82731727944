"""Which way a law runs, whatever its spelling and its mark."""

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from support import analyse, assert_near, cli, network_of, row, said

import ghostsens as gs
from ghostsens.core.settings import Reading
from ghostsens.model.sbml.documents import read_sbml
from ghostsens.model.sbml.reader import Origin, read_as_written

ARROWS = pytest.mark.parametrize("arrow", ["->", "<->"])


def channels(model):
    return [channel.label for channel in network_of(model).channels]


def promoter(law, arrow, **more):
    reactions = [f"on: {arrow} G; {law}", "off: G -> ; koff*G", "make: -> M; 20*G", "decay: M -> ; M"]
    return sbml(reactions, {"G": 0, "M": 0}, {"kon": 0.5, "koff": 0.5, "Gt": 1, **more})


@ARROWS
@pytest.mark.parametrize(
    "law",
    [
        "kon*(1 - G)",
        "kon - kon*G",
        "-kon*(G - 1)",
        "kon*(Gt - G)",
        "kon*Gt - kon*G",
        "kon*(1 - G/Gt)",
        "0.5*(1 - G)",
        "kon*(1 - G)^3",
        "2*kon*(1 - G)/(1 + 1 - G)",
        "kon*(1 - G^2)",
    ],
)
def test_the_noise_of_a_promoter_does_not_depend_on_spelling(law, arrow):
    result = analyse(promoter(law, arrow), engine="fsp", observe="fano(M)", parameters="koff")
    assert (result.table["mean"][0], result.table.sensitivity[0]) == pytest.approx((6, 2.5), rel=1e-5)
    assert not said(result, "was split")


@ARROWS
@pytest.mark.parametrize(
    ("equation", "law"),
    [
        ("2 A {} ", "k*(A^2 - A)/2"),
        ("3 A {} ", "k*(A^3 - 3*A^2 + 2*A)/6"),
        ("{} B", "k*(1 - A^n/(n^n + A^n))"),
        ("{} B", "k*(1 - exp(-A))"),
        ("A {} B", "k*(3 - B)*A"),
        ("A {} B", "k*3*A - k*B*A"),
        ("{} C", "k*(9 - B)"),
        ("{} B", "piecewise(k*(4.5 - B), 4.5 > B, 0)"),
    ],
)
def test_a_law_that_cannot_be_negative_is_one_channel(equation, law, arrow):
    reactions = [f"r: {equation.format(arrow)}; {law}", "back: B -> A; B", "forth: A -> B; 0*A"]
    model = gs.load(sbml(reactions[: 2 + ("9" in law)], {"A": 6, "B": 0, "C": 0}, {"k": 1, "n": 2.5}))
    assert "r (backward)" not in channels(model)
    assert not any("WARNING" in note for note in model.notes)


@ARROWS
@pytest.mark.parametrize("law", ["kf*A - kb*B", "kb*(2*A - B)", "kb*(2*A - B)^n", "kf*A*(1 - kb*B/(kf*A))"])
def test_a_reversible_law_is_two_processes_whatever_its_mark(law, arrow):
    model = sbml([f"r: A {arrow} B; {law}"], {"A": 0, "B": 60}, {"kf": 2, "kb": 1, "n": 1})
    table = analyse(model, engine="fsp", observe="var(A)", parameters="kb").table
    assert table["mean"][0] == pytest.approx(60 * 2 / 9, rel=1e-5)


@pytest.mark.parametrize("law", ["kf*(N - C) - kb*C", "kf*N - kf*C - kb*C"])
def test_a_moiety_that_is_written_out_keeps_its_noise(law):
    model = sbml([f"r: <-> C; {law}"], {"C": 0}, {"kf": 2, "kb": 1, "N": 9})
    assert analyse(model, engine="fsp", observe="var(C)", parameters="kb").table["mean"][0] == pytest.approx(
        2, rel=1e-5
    )


@ARROWS
def test_an_exchange_from_below_has_a_warning_and_both_readings(arrow):
    model = sbml([f"r: {arrow} X; d*(E - X)"], {"X": 0}, {"d": 1, "E": 10})
    left, options = np.exp(-2), {"engine": "fsp", "times": 2, "observe": "var(X)", "parameters": "d"}
    one, two = analyse(model, **options), analyse(model, two_way="r", **options)
    assert one.table["mean"][0] == pytest.approx(10 * left * (1 - left), rel=1e-5)
    assert two.table["mean"][0] == pytest.approx(10 * (1 - left), rel=1e-5)
    assert any("WARNING" in note and "--one-way r" in note and "--two-way r" in note for note in one.notes)
    assert "--two-way r" in two.run["command"]
    assert not said(two, "WARNING")
    from_above = analyse(model, set={"X": 30}, **options)
    assert from_above.table["mean"][0] == pytest.approx((10 + 30 * left) * (1 - left), rel=1e-5)


def test_a_limit_between_whole_numbers_keeps_the_mean_and_about_the_noise():
    result = analyse(promoter("kon*(Gt - G)", "<->", Gt=1.001), engine="fsp", observe=["G", "fano(M)"])
    assert row(result, "G", "Gt")["mean"] == pytest.approx(0.5005, rel=1e-6)
    assert row(result, "G", "Gt").sensitivity == pytest.approx(0.5, rel=1e-5)
    assert row(result, "fano(M)", "Gt")["mean"] == pytest.approx(6, rel=0.01)


@ARROWS
def test_a_law_that_another_species_turns_round_runs_backward(arrow, engine):
    reactions = [f"r: {arrow} X; k*(1 - Y/2)", "make: -> Y; 3", "decay: Y -> ; Y"]
    found = row(
        analyse(sbml(reactions, {"X": 500, "Y": 3}, {"k": 4}), engine=engine, times=5, runs=2000), "X", "k"
    )
    assert_near(
        [found["mean"] - 500, 4 * found.sensitivity], [found.mean_stderr, 4 * found.stderr], -10, 0.05
    )


@pytest.mark.parametrize("reading", [{"one_way": "make"}, {"laws": "stochastic"}], ids=str)
def test_a_law_is_cut_off_only_by_request_and_with_a_warning(reading, engine):
    model, options = birth_death("k - 1.5*X"), {"parameters": "k", "engine": engine, "events": 2e5}
    cut = analyse(model, **reading, **options)
    exact = analyse(birth_death("max(k - 1.5*X, 0)", level=(3, 2)), engine="fsp", parameters="k")
    assert said(cut, "WARNING: the rate law of 'make' turned negative and was cut off")
    assert_near(cut.table.sensitivity, cut.table.stderr, exact.table.sensitivity, 0.02)
    whole = analyse(model, **options)
    assert_near(whole.table.sensitivity, whole.table.stderr, 0.4, 0.002)


def test_the_exponent_of_a_negative_number_is_unsupported():
    model = sbml(["r: A <-> B; k*(A - B)^n"], {"A": 0, "B": 100}, {"k": 1, "n": 1})
    assert analyse(model, times=1, observe="A", runs=300).table.status.tolist() == ["ok", "unsupported"]


def test_a_ghost_model_keeps_the_reading():
    for reading in ({}, {"two_way": "on"}):
        ghost = gs.add_ghosts(promoter("kon*(1 - G)", "<->"), **reading)
        assert ("on (backward)" in channels(gs.load(ghost))) == bool(reading)


def test_mistakes_in_the_options(tmp_path):
    (tmp_path / "m.xml").write_text(birth_death())
    assert "nearest: 'make'" in cli("check", "m.xml", "--one-way", "maek", cwd=tmp_path).stderr
    assert "Keep one" in cli("check", "m.xml", "--one-way", "make", "--two-way", "make", cwd=tmp_path).stderr


def rates(model, **counts):
    network = network_of(model)
    state = np.array(
        [counts.get(name, v) for name, v in zip(network.state, network.declared_state, strict=True)], float
    )
    return dict(zip((c.label for c in network.channels), network.propensities.at(state), strict=True))


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("kf*A - kb*B", 6, 15),
        ("cell*(kf*A - kb*B)/(1 + A + B)", 6 / 9, 15 / 9),
        ("kf*A*(1 - B/(A*kb))", 6, 10 / 3),
        ("-(kb*B - kf*A)", 6, 15),
        ("kf*(10 - B) - kb*B", 10, 15),
        ("piecewise(kf*A - kb*B, A > 1, 0)", 6, 15),
        ("kf*A*(A - 1)/2 - kb*B", 6, 15),
        ("kf*A/(1 + B)", 1, None),
        ("kf*A*(A - 1)", 12, None),
    ],
)
def test_reversible_laws_are_split(law, forward, backward):
    found = rates(sbml([f"r: A <-> B; {law}"], {"A": 3, "B": 5}, {"kf": 2, "kb": 3}))
    assert found == pytest.approx({"r": forward} | ({"r (backward)": backward} if backward else {}))


def test_a_split_keeps_the_net_rate_and_never_goes_negative():
    random = np.random.default_rng(1)
    for _ in range(25):
        terms = [
            f"{random.choice(['+', '-'])} "
            f"{random.integers(1, 5)}*{random.choice(['A', 'B', 'A*B', '(4 - B)', 'A/(1 + B)'])}"
            for _ in range(3)
        ]
        law, (a, b) = f"(3 - A)*({' '.join(terms)})", random.integers(0, 7, 2)
        split = rates(sbml([f"r: A <-> B; {law}"], {"A": int(a), "B": int(b)}))
        net = gs.load(sbml([f"r: A -> B; 1000 + {law}"], {"A": 1, "B": 1}), laws="stochastic")
        assert split["r"] - split.get("r (backward)", 0) == pytest.approx(
            rates(net, A=a, B=b)["r"] - 1000, abs=1e-9
        )


def test_a_logistic_law_is_not_split_if_its_rate_can_be_negative():
    def backward_rate_when_uncrowded(rate):
        reactions = [
            f"grow: X -> 2 X; {rate}*X*(1 - X/K)",
            "make: -> Y; 1",
            "decay: Y -> ; Y",
            "bud: -> X; Y",
        ]
        network = network_of(sbml(reactions, {"X": 5, "Y": 3}, {"K": 10.5}))
        (backward,) = (index for index, channel in enumerate(network.channels) if channel.backward)
        return network.propensities.at(np.array([5.0, 3.0]))[backward]

    assert backward_rate_when_uncrowded("(0.5 - 1/(1 + Y))") == 0
    assert backward_rate_when_uncrowded("(0.5 + 1/(1 + Y))") > 0


@pytest.mark.parametrize("capacity", [10, 10.5])
@pytest.mark.parametrize(
    "rival, is_split",
    [("(0.5 - 1/(1 + Z))*Y*(1 - (X + Y)/K)", False), ("(0.5 + 1/(1 + Z))*Y", True)],
)
def test_a_rival_that_stops_at_the_same_capacity_does_not_split_a_logistic_law(rival, is_split, capacity):
    reactions = [
        "grow: X -> 2 X; 2*X*(1 - (X + Y)/K)",
        f"rival: Y -> 2 Y; {rival}",
        "make: -> Z; 1",
        "decay: Z -> ; Z",
    ]
    found = rates(sbml(reactions, {"X": 4, "Y": 2, "Z": 0}, {"K": capacity}))
    assert found["grow"] == pytest.approx(2 * 4 if is_split else 2 * 4 * (1 - 6 / capacity))
    assert (found.get("grow (backward)", 0) > 0) == is_split


ENZYME = {"c1": 0.2, "c2": 0.5, "c3": 1, "E0": 5, "S0": 12}


@ARROWS
@pytest.mark.parametrize(
    ("reactions", "species"),
    [
        (
            [
                "bind: S -> ; c1*S*(E0 - S0 + S + P)",
                "unbind: -> S; c2*(S0 - S - P)",
                "convert: -> P; c3*(S0 - S - P)",
            ],
            {"S": 12, "P": 0},
        ),
        (
            [
                "bind: E -> ; c1*E*E - c1*E*P + 7*c1*E",
                "unbind: -> E; c2*(5 - E)",
                "convert: -> E + P; c3*(5 - E)",
            ],
            {"E": 5, "P": 0},
        ),
        (
            ["bind: S -> C; c1*S*(S + P - 7)", "unbind: C -> S; c2*C", "convert: C -> P; c3*C"],
            {"S": 12, "C": 0, "P": 0},
        ),
    ],
    ids=["S and P", "E and P", "S, C and P"],
)
def test_a_model_reduced_by_its_conserved_totals_has_the_noise_of_the_whole(reactions, species, arrow):
    model = sbml([reaction.replace("->", arrow) for reaction in reactions], species, ENZYME)
    result = analyse(model, engine="fsp", times=2, observe="var(P)", parameters="c1")
    assert (result.table["mean"][0], result.table.sensitivity[0]) == pytest.approx(
        (2.65586, 4.245089), rel=1e-5
    )


@pytest.mark.parametrize("law", ["A + B - 3", "30 - A*B", "A^2 + B^2 - C"])
def test_a_law_that_conservation_keeps_positive_runs_one_way(law):
    reactions = ["there: A -> B; A", "back: B -> A; B", f"make: <-> X; {law}", "pair: A -> A + C; 0"]
    model = sbml(reactions[:3] + reactions[3:] * ("C" in law), {"A": 5, "B": 0, "X": 0, "C": 0})
    assert ("make (backward)" in channels(model)) == ("C" in law)


@pytest.mark.parametrize(
    ("reaction", "others"),
    [
        ("r: A -> B; A - B", []),
        ("r: A -> ; A - 3", []),
        ("r: A <-> B; A*(A - B)", []),
        ("r: A <-> B; A + 2 - B", []),
        ("r: A -> ; A*(A + B - 3)", ["leak: A -> ; A"]),
    ],
    ids=[
        "diffusion",
        "a baseline",
        "catalysed diffusion",
        "pumped diffusion",
        "a sum that something else drains",
    ],
)
def test_a_difference_that_may_be_two_processes_stays_so(reaction, others):
    assert "r (backward)" in channels(sbml([reaction, *others], {"A": 10, "B": 0}))


@pytest.mark.parametrize(
    ("reactions", "species", "rule"),
    [
        (["r: A <-> B; A - B/1.5"], {"A": 10, "B": 0}, {"A": "10 - B"}),
        (["r: A <-> B; A - B"], {"A": 10, "B": 0}, {"B": "10 - A"}),
        (["r: A <-> B; A - B", "s: B <-> C; B - C/2"], {"A": 10, "B": 0, "C": 0}, {"A": "10 - B - C"}),
        (["in: -> A + N; 2", "r: A -> B; A"], {"A": 0, "B": 0, "N": 0}, {"A": "N - B"}),
    ],
    ids=["the reactant", "the product", "three pools", "a total that grows"],
)
def test_a_species_that_a_rule_defines_has_the_noise_that_it_would_have(reactions, species, rule):
    (name,) = rule
    ruled = {f"${each}" if each == name else each: count for each, count in species.items()}
    whole, reduced = (
        analyse(model, engine="fsp", times=1.5, observe=["B", "var(B)"], parameters="r").table["mean"]
        for model in (sbml(reactions, species), sbml(reactions, ruled, rules=rule))
    )
    assert list(reduced) == pytest.approx(list(whole), rel=1e-4)


LAWS = [
    "k*{a}",
    "k*{a}^2",
    "k*{a}*{b}",
    "k",
    "k*{a}/(5 + {a})",
    "k*{a}^3/(9 + {a}^3)",
    "k*{a}^2 - {b}",
    "k*(20 - {a})",
    "k*{a}*({a} + {b} - 7)",
    "k*(1 - {b}/7.5)*{a}",
]


@pytest.mark.parametrize("seed", range(25))
def test_no_rule_of_ours_changes_the_rate_equations_at_large_counts(seed):
    """In states that a run can reach, the propensities give the drift of the laws as written."""
    random = np.random.default_rng(seed)
    size = 1e6
    reactions = []
    for index in range(4):
        a, b = random.permutation(["A", "B", "C"])[:2]
        law = random.choice(LAWS).format(a=f"({a}/N)", b=f"({b}/N)")
        taken, made = random.choice([1, 2, 3, 10, 1.5], 2)
        reactions.append(f"r{index}: {taken} {a} {random.choice(['->', '<->'])} {made} {b}; N*({law})")
    text = sbml(
        reactions, dict(zip("ABC", random.integers(1, 9, 3) * size, strict=True)), {"k": 0.7, "N": size}
    )
    network = network_of(text)
    document = read_sbml(text)
    written = read_as_written(document.getModel(), Reading(), Origin()).network
    laws = written.compile([channel.law for channel in written.channels])

    state = network.declared_state
    for _ in range(50):
        rates = network.propensities.at(state)
        scale = np.abs(laws.at(state)) @ np.abs(written.stoichiometry)
        error = rates @ network.stoichiometry - laws.at(state) @ written.stoichiometry
        assert (np.abs(error) <= 1e-4 * (scale + size)).all(), reactions
        step = network.stoichiometry[random.choice(len(rates), p=rates / rates.sum())] * size / 20
        state = state + step if (state + step).min() > size / 2 else state
