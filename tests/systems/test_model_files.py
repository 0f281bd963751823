import math

import libsbml
import numpy as np
import pytest

from invdist import InputError, System
from invdist.text import read_text

YAML = """# A switch, modèle
equations:
  on: k*hill(no) - on
  no: 1e-3 - no
functions:
  hill(u): u^2/(1 + u^2)
parameters: {k: 5, D: 0.25}
initial: {on: 2*k}
domain: {on: [0, 2*k], no: [-1, 1]}
sigma: [1, sqrt(D)]
walls: {on: lower}
"""
ODE = """# A switch, modèle
" shown in a window
On'=K*Hill(no) \\
    - ON  # continued
dno/dt = leak-no
hill(u)=u^two/(1+u^2)
!leak=k/5000
p k = 5, unused
number two=2
aux clock=t
init on=10
@ total=30, meth=rk4
done
anything at all
"""


@pytest.fixture
def load(tmp_path):
    def load(name, text, encoding="utf-8", **settings):
        (tmp_path / name.partition(":")[0]).write_bytes(text.encode(encoding))
        return System.from_file(tmp_path / name, **settings)

    return load


@pytest.mark.parametrize(("name", "text"), [("m.yaml", YAML), ("M.ODE.txt", ODE)], ids=["yaml", "ode"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_model_reads_the_same_however_it_was_saved(load, name, text, encoding, newline):
    system = load(name, text.replace("\n", newline), encoding)
    np.testing.assert_allclose(system.drift([1, 2]), [3, -1.999])
    assert system.initial.tolist() == [10, 0]


def test_yaml_settings_follow_the_parameters_and_yield_to_the_caller(load):
    system = load("m.yaml", YAML, parameters={"k": 10})
    assert system.names == ("on", "no")
    assert system.drift([1, 2])[0] == pytest.approx(7)
    assert (system.box.upper.tolist(), system.sigma.diag().tolist()) == ([20, 1], [1, 0.5])
    assert system.walls.tolist() == [[True, False], [False, False]]
    assert not load("m.yaml", YAML, walls=False).walls.any()
    with pytest.raises(InputError, match="no parameter K. Did you mean k"):
        load("m.yaml", YAML, parameters={"K": 1})


def test_xpp_overrides_ignore_case_and_reach_derived_parameters(load):
    system = load("m.ode", ODE, parameters={"K": 10})
    assert system.names == ("On", "no")
    np.testing.assert_allclose(system.drift([1, 2]), [7, -1.998])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-x^2", -9),
        ("2^x^2", 64),
        ("1+x>2", 2),
        ("LOG(x)", math.log(3)),
        ("if((x>1)&(x<2))then(1)else(flr(x/2)+6)", 7),
        ("heav(x-3)+not(x)", 1),
    ],
)
def test_xpp_arithmetic(load, formula, expected):
    assert load("m.ode", f"x'={formula}").drift([3]).item() == pytest.approx(expected)


def test_xpp_arrays(load):
    system = load("m.ode", "u0'=-u[0]\nu[1..2]'=u[j-1]-[j]*u[j]\n%[1..2]\nv[j]'=w[j]\nw[j]=u[j]\n%\nu[1..2](0)=[j]")
    assert list(system.about["equations"]) == ["u0", "u1", "u2", "v1", "v2"]
    np.testing.assert_allclose(system.drift([1, 2, 3, 0, 0]), [-1, -1, -4, 2, 3])
    assert system.initial[:3].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("global 1 x-1 {x=0}", "events"),
        ("@ fold=z", "not a variable"),
        ("markov z 2", "Markov"),
        ("table f data.tab", "tables"),
        ("y'=delay(x,2)", "delay"),
        ("y'=sin(t)", "explicit time"),
        ("y(t+1)=y", "difference equations"),
        ("@ meth=discrete", "difference equations"),
        ("y'=int{exp(-t)#x}", "integral"),
        ("0=x-1", "algebraic"),
        ("#include more.ode", "include"),
        ("par a=0,5", "point for decimals"),
        ("par a=1/3", "name=number"),
        ("X'=1", "defined twice"),
        ("init z=1", "not a variable"),
        ("My model", "not an XPPAUT keyword"),
        ("y[1..99999999]'=0", "limit"),
    ],
)
def test_xpp_refusals_give_the_line(load, line, message):
    with pytest.raises(InputError, match=f"m.ode, line 2: .*{message}"):
        load("m.ode", f"x'=-x\n{line}\n")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.yaml", "equations:\n  x: -x\n  x: x", "line 3: x is given twice"),
        ("m.yaml", "equations: {x: -x}\nparameter: {}", "Did you mean parameters"),
        ("m.yaml", "equations: {x: -a*x}\nparameters: {a: 0,5}", "with a point"),
        ("m.yaml", "equations: [x", "not valid YAML"),
        ("m.yaml", "[" * 1000, "not valid YAML"),
        ("m.ode", "", "no differential equations"),
        ("m.ode", "".join(f"x{k}'=0\n" for k in range(1001)), "1 to 1000"),
        ("m.ode", "PK\3\4\0\0\0\1abcdefghijk", "not a text file"),
        ("m.csv", "", "system=data"),
        ("m.xml", "<sbml>", "not valid XML"),
        ("m.xml", "<html/>", "not valid SBML"),
        ("m.xml", "<a>" * 2000, "limit of 1000"),
        ("m.xml", '<!DOCTYPE a [<!ENTITY b "c">]><a/>', "entities"),
        ("m.py:drfit", "def drift(x): return -x", "Did you mean drift"),
        ("m.py:drift", "1/0", "ZeroDivisionError"),
    ],
    ids=lambda item: item[:20],
)
def test_unusable_files(load, name, text, message):
    with pytest.raises(InputError, match=message):
        load(name, text)


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(InputError, match="no file"):
        read_text(tmp_path / "m", 10)
    (tmp_path / "m").write_text("x" * 11)
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "m", 10)


def test_a_python_file_takes_parameters_as_keywords(load):
    source = "import numpy as np\ndef drift(x, rate=1):\n    return -rate * np.sinh(x)\n"
    system = load("m.py:drift", source, parameters={"rate": 2}, names=["u"])
    assert system.drift([1]).item() == pytest.approx(-2 * math.sinh(1))
    with pytest.raises(InputError, match="Did you mean rate"):
        load("m.py:drift", source, parameters={"rat": 2})


def add(create, **attributes):
    element = create()
    for key, value in attributes.items():
        getattr(element, f"set{key}")(libsbml.parseL3Formula(value) if key == "Math" else value)
    return element


def reactions(level=3):
    """source + 2 A → B, with A a concentration in a compartment of size 4 and B an amount."""
    document = libsbml.SBMLDocument(level, 1 if level == 3 else 4)
    model = document.createModel()
    add(model.createFunctionDefinition, Id="square", Math="lambda(u, u^2)")
    add(model.createCompartment, Id="cell", Size=4, Constant=True)
    for name, amount, boundary in [("A", False, False), ("B", True, False), ("source", False, True)]:
        settings = {"HasOnlySubstanceUnits": amount, "BoundaryCondition": boundary, "Constant": False}
        add(model.createSpecies, Id=name, Compartment="cell", InitialAmount=8, **settings)
    for name, constant in [("k", True), ("start", True), ("total", False), ("z", False)]:
        add(model.createParameter, Id=name, Value=100, Constant=constant)
    add(model.createInitialAssignment, Symbol="start", Math="total + 1")
    add(model.createAssignmentRule, Variable="total", Math="A + B")
    add(model.createRateRule, Variable="z", Math="total + start - k")
    reaction = add(model.createReaction, Id="bind", Reversible=False, Fast=False)
    add(reaction.createReactant, Species="A", Stoichiometry=2, Constant=True)
    add(reaction.createReactant, Species="source", Stoichiometry=1, Constant=True)
    add(reaction.createProduct, Species="B", Stoichiometry=1, Constant=True)
    law = add(reaction.createKineticLaw, Math="k * source * square(A)")
    add(law.createLocalParameter if level == 3 else law.createParameter, Id="k", Value=0.5)
    return document, model


@pytest.mark.parametrize("level", [2, 3])
def test_sbml_amounts_concentrations_rules_and_local_parameters(load, level):
    text = libsbml.writeSBMLToString(reactions(level)[0])
    system = load("m.xml", text, "utf-16")
    assert system.names == ("A", "z") and system.initial.tolist() == [2, 100]
    assert system.eliminated["B"].tolist() == [-2, 0, 12]
    # The rate is 0.5 × (8/4) × 3², and start is 2 + 8 + 1.
    np.testing.assert_allclose(system.drift([3, 1, 0]), [-2 * 9 / 4, 9, 4 + 11 - 100])
    changed = load("m.xml", text, parameters={"bind_k": 1, "source": 1, "k": 0})
    np.testing.assert_allclose(changed.drift([3, 1, 0]), [-2 * 9 / 4, 9, 15])


def test_sbml_conversion_factors_and_computed_stoichiometry(load):
    document, model = reactions()
    model.getSpecies("B").setConversionFactor("k")
    model.getReaction(0).getReactant(0).setId("order")
    add(model.createInitialAssignment, Symbol="order", Math="2 + 2")
    np.testing.assert_allclose(load("m.xml", libsbml.writeSBMLToString(document)).drift([3, 1, 0])[:2], [-9, 900])


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("log10(z) + ln(z) + log(2, z)", math.log10(8) + math.log(8) + 3),
        ("root(3, z) + sqrt(2*z) - -z", 14),
        ("piecewise(1, z < 0, 2, 1 < z < 9, 3)", 2),
        ("piecewise(1, z < 0, 5, z >= 0)", 5),
        ("sec(z) + arccot(z) + factorial(3) + ceil(z/3)", 1 / math.cos(8) + math.atan(1 / 8) + 9),
        ("exponentiale^2 * pi * 1e-2", math.e**2 * math.pi / 100),
    ],
)
def test_sbml_mathematics(load, formula, expected):
    document, model = reactions()
    model.getRule("z").setMath(libsbml.parseL3Formula(formula))
    assert load("m.xml", libsbml.writeSBMLToString(document)).drift([0, 0, 8])[2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: add(m.createEvent, Id="pulse"), r"events \(pulse\)"),
        (lambda m: add(m.createAlgebraicRule, Math="k - 1"), "algebraic"),
        (lambda m: m.getReaction(0).setFast(True), r"fast reactions \(bind\)"),
        (lambda m: m.getReaction(0).unsetKineticLaw(), "no kinetic law"),
        (lambda m: m.getRule("z").setMath(libsbml.parseL3Formula("time")), "explicit time"),
        (lambda m: m.getRule("z").setMath(libsbml.parseL3Formula("delay(z, 1)")), "delays"),
        (lambda m: add(m.createRateRule, Variable="cell", Math="1"), "compartment cell"),
        (lambda m: m.getParameter("k").unsetValue(), "k has no value"),
    ],
)
def test_sbml_refusals(load, change, message):
    document, model = reactions(2)
    change(model)
    if model.getNumEvents():
        add(model.getEvent(0).createTrigger, Math="A > 1")
        add(model.getEvent(0).createEventAssignment, Variable="A", Math="0")
    with pytest.raises(InputError, match=message):
        load("m.xml", libsbml.writeSBMLToString(document))


def test_sbml_packages_are_refused_only_when_required(load):
    text = libsbml.writeSBMLToString(reactions()[0])
    package = '<sbml xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}" '
    assert load("m.xml", text.replace("<sbml ", package.format("layout", "false"))).dim == 2
    with pytest.raises(InputError, match="packages.*comp"):
        load("m.xml", text.replace("<sbml ", package.format("comp", "true")))


def test_a_comment_in_any_code_page_is_harmless(tmp_path):
    (tmp_path / "model.yaml").write_bytes("# 高い\nequations: {x: -2*x}\n".encode("cp932"))
    assert System.from_file(tmp_path / "model.yaml").drift([[1.0]]).tolist() == [[-2.0]]
