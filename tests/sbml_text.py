"""Small SBML documents, written from formulae as another tool would write them."""

import libsbml

CORE = "http://www.sbml.org/sbml/level3/version2/core"
COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"
LISTS = {
    "functionDefinition": "listOfFunctionDefinitions",
    "compartment": "listOfCompartments",
    "species": "listOfSpecies",
    "parameter": "listOfParameters",
    "initialAssignment": "listOfInitialAssignments",
    **dict.fromkeys(["assignmentRule", "rateRule", "algebraicRule"], "listOfRules"),
    "reaction": "listOfReactions",
    "event": "listOfEvents",
    "comp:submodel": "comp:listOfSubmodels",
}


def tag(name, *children, **attributes):
    written = " ".join(
        f'{key.replace("_", ":")}="{str(x).lower() if isinstance(x, bool) else x}"'
        for key, x in attributes.items()
        if x is not None
    )
    return f"<{name} {written}>{''.join(children)}</{name}>"


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(str(formula))).split("?>", 1)[1]


def function(name, formula):
    return tag("functionDefinition", math(f"lambda({formula})"), id=name)


def space(name="c", size=1, constant=True):
    return tag("compartment", id=name, size=size, spatialDimensions=3, constant=constant)


def species(name, amount=None, *children, home="c", constant=False, **more):
    more = {"hasOnlySubstanceUnits": False, "boundaryCondition": constant} | more
    return tag(
        "species",
        *children,
        id=name,
        compartment=home,
        initialAmount=amount,
        constant=constant,
        **more,
    )


def parameter(name, value=None, *children, constant=False):
    return tag("parameter", *children, id=name, value=value, constant=constant)


def initially(name, formula):
    return tag("initialAssignment", math(formula), symbol=name)


def rule(name, formula):
    return tag("assignmentRule", math(formula), variable=name)


def output(name, formula):
    return parameter(name), rule(name, formula)


def rate(name, formula):
    return tag("rateRule", math(formula), variable=name)


def balance(formula):
    return tag("algebraicRule", math(formula))


def reaction(name, source, target, law, **local):
    sides = [
        tag(side, tag("speciesReference", species=x, stoichiometry=1, constant=True))
        for side, x in (("listOfReactants", source), ("listOfProducts", target))
        if x
    ]
    own = [tag("localParameter", id=key, value=x) for key, x in local.items()]
    kinetics = tag("kineticLaw", math(law), tag("listOfLocalParameters", *own))
    return tag("reaction", *sides, kinetics, id=name, reversible=False)


def event(when, *, delay=None, priority=None, early=True, persistent=True, at_start=False, **sets):
    extras = {"priority": priority, "delay": delay}
    changes = [tag("eventAssignment", math(x), variable=name) for name, x in sets.items()]
    return tag(
        "event",
        tag("trigger", math(when), initialValue=not at_start, persistent=persistent),
        *[tag(name, math(x)) for name, x in extras.items() if x is not None],
        tag("listOfEventAssignments", *changes),
        useValuesFromTriggerTime=early,
    )


def submodel(name, definition, *children, **factors):
    factors = {f"comp_{key}ConversionFactor": x for key, x in factors.items()}
    return tag("comp:submodel", *children, comp_id=name, comp_modelRef=definition, **factors)


def replaces(submodel, name, factor=None):
    return tag(
        "comp:listOfReplacedElements",
        tag(
            "comp:replacedElement",
            comp_submodelRef=submodel,
            comp_idRef=name,
            comp_conversionFactor=factor,
        ),
    )


def flat(part):
    return [part] if isinstance(part, str) else [x for each in part for x in flat(each)]


def lists(parts):
    grouped = {name: [] for name in LISTS.values()}
    for part in flat(parts):
        grouped[LISTS[part[1:].split()[0]]].append(part)
    return [tag(name, *members) for name, members in grouped.items() if members]


def definition(name, *parts, **attributes):
    return tag("comp:modelDefinition", *lists(parts), id=name, **attributes)


def document(*parts, definitions=(), **attributes):
    model = tag("model", *lists(parts), id="main", **attributes)
    if not definitions:
        return tag("sbml", model, xmlns=CORE, level=3, version=2)
    others = tag("comp:listOfModelDefinitions", *definitions)
    return tag(
        "sbml", model, others, xmlns=CORE, xmlns_comp=COMP, comp_required=True, level=3, version=2
    )
