"""Trains many models on one cohort, federated or locally. A member of several ensembles is trained once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

from glucofed.models.base import Forecaster, Members, StatisticsForecaster, UpdateForecaster, Variant
from glucofed.models.spec import ModelSpec
from glucofed.privacy.sums import Sum, add_up
from glucofed.utils.arrays import Arrays, unnest
from glucofed_server.config import RunConfig
from glucofed_simulations.studies.core.results import Contender, Results
from glucofed_simulations.studies.core.runner import Job, Runner
from glucofed_simulations.studies.core.tasks import Federate, Learn, Tally, given_models, personal_group
from glucofed_simulations.studies.core.views import View


@dataclass(frozen=True)
class ComparedModel:
    run_config: RunConfig
    federated: bool
    condition: str = ""
    # The global model is scored beside the personal one, if it learns at all.
    with_global: bool = True
    # Whether to keep each patient's fitted model, as is always done for an ensemble's members.
    keep: bool = False


@dataclass(frozen=True)
class _Node:
    """One model under one seed."""

    identity: str
    run_config: RunConfig = field(compare=False)
    federated: bool = field(compare=False)
    title: str = field(compare=False)
    members: tuple["_Node", ...] = field(compare=False)

    @classmethod
    def of(cls, compared: ComparedModel, spec: ModelSpec, seed: int) -> "_Node":
        run_config = compared.run_config.model_copy(update={"model": spec, "seed": seed})
        title = ", ".join(filter(None, [spec.name, compared.condition, f"seed {seed}"]))
        members = tuple(cls.of(compared, member, seed) for member in spec.members)
        return cls(
            f"{compared.federated} {run_config.model_dump_json()}", run_config, compared.federated, title, members
        )

    def family(self) -> list["_Node"]:
        return [*(each for member in self.members for each in member.family()), self]

    @property
    def depth(self) -> int:
        return 1 + max((member.depth for member in self.members), default=-1)


@dataclass
class ModelSuite:
    runner: Runner
    view: View
    on_test: bool = True
    _shared: dict[_Node, Forecaster] = field(default_factory=dict)
    # The weights that a strategy has trained for a patient.
    _own_weights: dict[tuple[_Node, str], Arrays] = field(default_factory=dict)
    _own: dict[tuple[_Node, str], Forecaster] = field(default_factory=dict)

    def score(self, compared_models: Iterable[ComparedModel], results: Results, topic: str = "") -> None:
        """Adds each model to the results: as `global` and `personal`, or as `local`."""
        listed = [
            (each, _Node.of(each, each.run_config.model, seed)) for each in compared_models for seed in results.seeds
        ]
        nodes = dict.fromkeys(member for _, node in listed for member in node.family())
        members = {member for node in nodes for member in node.members} | {node for each, node in listed if each.keep}
        scored = {node: _variants(each) for each, node in listed}
        learnt: dict[tuple[_Node, str], Arrays] = {}
        for depth in range(1 + max(node.depth for node in nodes)):
            level = [node for node in nodes if node.depth == depth and self._has_members_of(node)]
            what = topic + ("models", "models with members", "models with nested members")[min(depth, 2)]
            self._federate([node for node in level if node.federated], f"Federating {what}")
            jobs = {
                (node, patient): self._learning(node, patient, scored.get(node, ()), results, keep=node in members)
                for node, patient in product(level, self.runner.patients)
                if node in self._shared or not node.federated
            }
            learnt |= (new := self.runner.run(f"Fitting and scoring {what}", jobs))
            self._keep({key: arrays for key, arrays in new.items() if key[0] in members})
        for (each, node), patient in product(listed, self.runner.patients):
            for variant in scored[node] if (node, patient) in learnt else ():
                entry = Contender(node.run_config.model.name, variant, each.condition)
                results.add(entry, patient, node.run_config.seed, unnest(learnt[node, patient], variant))

    def own_model(self, compared: ComparedModel, patient: str, seed: int) -> Forecaster | None:
        return self._own.get((_Node.of(compared, compared.run_config.model, seed), patient))

    def strategy_model(self, compared: ComparedModel, patient: str, seed: int) -> Forecaster | None:
        """The model with the personal weights that its strategy has trained, if there are any."""
        node = _Node.of(compared, compared.run_config.model, seed)
        if not (weights := self._own_weights.get((node, patient))):
            return None
        return self._shared[node].with_parameters(self._shared[node].parameters | weights)

    def _has_members_of(self, node: _Node) -> bool:
        return all(key in self._own for key in product(node.members, self.runner.patients))

    def _own_members(self, node: _Node, patient: str) -> Members:
        return tuple(self._own[member, patient] for member in node.members)

    def _federate(self, nodes: list[_Node], stage: str) -> None:
        """An ensemble's members are already trained, so its statistics are summed here without a whole run."""
        patients, starts = (
            self.runner.patients,
            {node: node.run_config.model.untrained(node.run_config.seed) for node in nodes},
        )
        jobs: dict[tuple[_Node, str], Job] = {}
        # The largest go first, so that no worker is left with one at the end.
        for node in sorted(nodes, key=lambda each: -sum(array.size for array in starts[each].parameters.values())):
            start = starts[node] = replace(starts[node], members=tuple(self._shared[each] for each in node.members))
            if isinstance(start, UpdateForecaster) or (start.federates and not node.members):
                jobs[node, ""] = Job(
                    f"federating {node.title}", Federate(run_config=node.run_config, patients=patients)
                )
            elif isinstance(start, StatisticsForecaster):
                for patient in patients:
                    task = Tally(model=node.run_config.model, patient=patient, view=self.view)
                    given = given_models(start, self._own_members(node, patient))
                    jobs[node, patient] = Job(f"stacking {node.title}, patient {patient}", task, given)
            else:
                self._shared[node] = start
        done = self.runner.run(stage, jobs)
        for node, start in starts.items():
            if (node, "") in done:
                self._shared[node] = node.run_config.model.with_arrays(done[node, ""])
                self._own_weights |= {(node, name): unnest(done[node, ""], personal_group(name)) for name in patients}
            elif isinstance(start, StatisticsForecaster) and all((node, patient) in done for patient in patients):
                self._shared[node] = start.solve(summed(done[node, patient] for patient in patients))

    def _learning(self, node: _Node, patient: str, scored: tuple[Variant, ...], results: Results, keep: bool) -> Job:
        task = Learn(
            model=node.run_config.model,
            patient=patient,
            view=self.view,
            seed=node.run_config.seed,
            makes="personal" if node.federated else "local",
            scored=scored,
            horizons_min=results.horizons_min,
            on_test=self.on_test,
            keep=keep,
        )
        given = given_models(
            self._shared.get(node), self._own_members(node, patient), self._own_weights.get((node, patient))
        )
        return Job(f"fitting {node.title}, patient {patient}", task, given)

    def _keep(self, learnt: Mapping[tuple[_Node, str], Arrays]) -> None:
        blanks = {
            node: self._shared.get(node) or node.run_config.model.untrained(seed=0) for node in {n for n, _ in learnt}
        }
        for (node, patient), arrays in learnt.items():
            own = replace(
                blanks[node], parameters=unnest(arrays, "parameters"), members=self._own_members(node, patient)
            )
            self._own[node, patient] = blanks[node] if node.federated and arrays["fell_back"] else own


def summed(statistics: Iterable[Arrays]) -> Arrays:
    return add_up(Sum(each, patients=1) for each in statistics).arrays


def baselines(run_config: RunConfig) -> list[ComparedModel]:
    specs = (ModelSpec(name="persistence"), run_config.baseline)
    return [ComparedModel(run_config.model_copy(update={"model": spec}), federated=False) for spec in specs]


def _variants(compared: ComparedModel) -> tuple[Variant, ...]:
    if not compared.federated:
        return ("local",)
    with_global = compared.with_global and compared.run_config.model.untrained(seed=0).federates
    return ("global", "personal") if with_global else ("personal",)
