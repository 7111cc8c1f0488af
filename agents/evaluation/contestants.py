"""The agents of one evaluation: making them, refusing those that cannot take part, and recording what they are."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from agents import registry
from agents.base import Agent, is_oracle
from agents.evaluation.aliases import AgentDescription, AnyAgent, JsonDict
from agents.evaluation.custom_objectives import scenarios_by_custom_objective
from agents.evaluation.models import Wrapped
from agents.evaluation.own_agents import is_ours, state_of
from agents.evaluation.randomness import GivenSeed, seeded
from agents.evaluation.snapshots import is_sb3
from agents.evaluation.study import DIGEST_LENGTH
from agents.evaluation.trials import uses_solve
from agents.powers import OWN_POWERS, POWERS_ATTRIBUTE, powers_of, require_powers
from sim_env.errors import InputError
from sim_env.files.tensors import digest
from sim_env.settings.scenario import OBJECTIVES, Scenario
from sim_env.system.power_rules import BEST_POWERS

# Making the agents.


def by_label(agents: AnyAgent | Sequence[AnyAgent] | Mapping[str, AnyAgent], seed: int = 0) -> dict[str, AnyAgent]:
    """Turn what a user has listed into agents, each under its label.

    Args:
        agents: Names, run folders or objects: a single one, a sequence, a dict by label, or names between commas.
        seed: The seed for each agent that is made from a name, if its class takes one.

    Returns:
        The agents in the given order. One that has only `predict` is `Wrapped` in the wrappers of its training.

    Raises:
        InputError: If there are none, if two would get the same label, or if an object is not an agent.
    """
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",")]
    elif isinstance(agents, Path) or hasattr(agents, "solve") or hasattr(agents, "predict"):
        agents = [agents]
    labelled = agents if isinstance(agents, Mapping) else _with_default_labels(list(agents))
    if not labelled:
        raise InputError("name at least one agent")
    return {str(label): _make_agent(str(label), agent, seed) for label, agent in labelled.items()}


def _with_default_labels(agents: list[AnyAgent]) -> dict[str, AnyAgent]:
    """Label a name or a folder by itself, and an object by its class."""
    labels = [registry.label_of(agent) if isinstance(agent, str | Path) else _class_name(agent) for agent in agents]
    if len(set(labels)) < len(labels):
        raise InputError(f"an agent is listed twice in {labels}; from Python, a dict gives each its own label")
    return dict(zip(labels, agents, strict=True))


def _make_agent(label: str, agent: AnyAgent, seed: int) -> AnyAgent:
    """The agent for one name, run folder or object. The label is for the messages."""
    if isinstance(agent, str | Path):
        with seeded(seed):
            agent = registry.make(agent, GivenSeed(seed))
    if hasattr(agent, "solve"):
        return agent
    if not hasattr(agent, "predict"):
        raise InputError(f"{label} needs predict(observation, ...), or solve(problem) if users stand still")
    try:
        return Wrapped.of(agent)
    except InputError as error:
        raise InputError(f"{label}: {error}") from error


def as_stored(agents: dict[str, AnyAgent], stored: Mapping[str, AgentDescription]) -> dict[str, AnyAgent]:
    """Let a folder that was begun with an earlier release's shipped weights go on with those weights.

    Args:
        agents: The agents of this run, by label.
        stored: The descriptions that the folder holds, by label.

    Returns:
        The agents, with each shipped policy replaced by its earlier version if the folder describes that one.
    """
    result = dict(agents)
    for label in agents.keys() & stored.keys():
        name, colon, options = registry.label_of(label).partition(":")
        if name not in registry.RETIRED:
            continue
        earlier_policy = registry.make(registry.RETIRED[name] + colon + options)
        agent = agents[label]
        is_shipped_policy = isinstance(agent, Agent) and agent.options() == registry.make(label).options()
        if is_shipped_policy and earlier_policy.options() == stored[label].get("options"):
            result[label] = earlier_policy
    return result


# Refusing those that cannot take part.


def refusal(agent: AnyAgent, scenario: Scenario) -> str | None:
    """The reason why an agent cannot serve a scenario, or None if it can."""
    if scenario.tracking and not hasattr(agent, "predict"):
        return "it needs predict(observation, ...) to follow moving users, and has solve(problem) only"
    powers = powers_of(agent)
    if powers == OWN_POWERS and not uses_solve(agent, scenario):
        return "powers=own cannot be used here: the agent is played in the env, and an action holds no powers"
    try:
        require_powers(powers, scenario)
        if isinstance(agent, Wrapped):
            agent.env_for(scenario)
        elif isinstance(agent, Agent):
            agent.check(scenario)
    except InputError as error:
        return str(error)
    return None


def require_some_point(agents: dict[str, AnyAgent], scenarios: list[Scenario]) -> None:
    """Raise an `InputError`, before any work is done, if one of the agents can serve none of the scenarios."""
    for label, agent in agents.items():
        if all(refusal(agent, scenario) for scenario in scenarios):
            raise InputError(f"{label}: {refusal(agent, scenarios[0])}")


# Recording what they are.


def remarks(agents: dict[str, AnyAgent]) -> list[str]:
    """The sentences for the table that say which wrappers each of the user's models was played under."""
    texts = {label: agent.played_under() for label, agent in agents.items() if isinstance(agent, Wrapped)}
    return [f"{label} {text}." for label, text in texts.items() if text]


def describe_all(
    agents: dict[str, AnyAgent], scenario: Scenario, points: Sequence[Scenario]
) -> dict[str, AgentDescription]:
    """What `describe` gives for each agent, by label."""
    return {label: describe(agent, scenario, points) for label, agent in agents.items()}


def describe(agent: AnyAgent, scenario: Scenario, points: Sequence[Scenario] = ()) -> AgentDescription:
    """The description by which a results folder knows an agent. A later run must give the same one.

    Args:
        agent: The agent.
        scenario: The study's scenario before the grid is applied.
        points: The scenarios at the points of the study, whose custom objectives the agent is asked about.

    Returns:
        The name of its "class", its "options", and the names of the objectives that it "optimises". An oracle also has
        "told_truth". A user's agent or model also has "state", with a fingerprint of each of its attributes.
    """
    scenario_by_objective = {name: scenario.with_built_in_objective(name) for name in OBJECTIVES}
    scenario_by_objective |= scenarios_by_custom_objective(points)
    model = _unwrapped(agent)
    state = agent.state() if isinstance(agent, Wrapped) else {}
    if not (is_ours(model) or is_sb3(model)):
        state |= state_of(model)

    description: AgentDescription = {"class": _class_name(agent)}
    if isinstance(agent, Agent):
        description["options"] = agent.options()
        description["optimises"] = [name for name, each in scenario_by_objective.items() if agent.optimises(each)]
    else:  # it cannot say what it aims at, and so is taken to aim at every objective
        description["options"] = _model_options(agent)
        description["optimises"] = list(scenario_by_objective)
    if powers_of(agent) != BEST_POWERS:
        description["options"] = description["options"] | {POWERS_ATTRIBUTE: powers_of(agent)}
    if is_oracle(agent):
        description["told_truth"] = True
    if state or not is_ours(model):
        description["state"] = state
    return description


def _model_options(agent: AnyAgent) -> JsonDict:
    """The options of an agent that is not an `Agent`: a digest of any PyTorch `policy`, and the wrappers' names."""
    options: JsonDict = {}
    policy = getattr(_unwrapped(agent), "policy", None)
    tensors = policy.state_dict() if policy is not None and hasattr(policy, "state_dict") else {}
    if tensors:
        weights = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
        options["weights"] = digest(weights)[:DIGEST_LENGTH]
    if isinstance(agent, Wrapped):
        options |= agent.describe()
    return options


def _unwrapped(agent: AnyAgent) -> AnyAgent:
    """The model inside a `Wrapped`, and any other agent as it is."""
    return agent.model if isinstance(agent, Wrapped) else agent


def _class_name(agent: AnyAgent) -> str:
    """The name of an agent's class, unless it asks by `recorded_as` to be stored under another."""
    return getattr(agent, "recorded_as", None) or type(_unwrapped(agent)).__name__
