"""The models that can be named: the built-in ones, and a user's own. No message or stored model can add to them."""

from pkgutil import resolve_name
from typing import Any, TypeVar

from glucofed.config.own_models import OWN_MODELS_VARIABLE, import_own_model, own_model_names, own_models_folder
from glucofed.config.plugins import Plugin, as_entry, find_plugin, plugin_names, register
from glucofed.errors import GlucofedError, suggest
from glucofed.models.base import Forecaster

# As "module:Class" within this package, so that a linear model never loads torch. Each has its file in conf/model.
BUILT_IN_MODELS = {
    "gru": "networks.sequences:Gru",
    "lstm": "networks.sequences:Lstm",
    "mlp": "networks.mlp:Mlp",
    "seq2seq": "networks.sequences:Seq2Seq",
    "tcn": "networks.sequences:Tcn",
    "arx": "classical.arx:Arx",
    "persistence": "classical.persistence:Persistence",
    "ensemble": "ensembles.ensemble:Ensemble",
    "top_k": "ensembles.top_k:TopK",
    "hybrid_gru": "hybrid.networks:HybridGru",
    "hybrid_lstm": "hybrid.networks:HybridLstm",
    "physiology": "hybrid.physiology:PhysiologyForecaster",
    "hybrid_tcn": "hybrid.networks:HybridTcn",
    "biswas": "published.biswas.networks:Biswas",
    "biswas_forest": "published.biswas.forest:BiswasForest",
    "biswas_mlp": "published.biswas.networks:BiswasMlp",
    "biswas_transformer": "published.biswas.networks:BiswasTransformer",
    "floris_ffnn": "published.floris.networks:FlorisFfnn",
    "floris_lstm": "published.floris.networks:FlorisLstm",
    "floris_svr": "published.floris.svr:FlorisSvr",
    "saiti_arx": "published.saiti.arx:SaitiArx",
    "saiti_bagging": "published.saiti.trees:SaitiBagging",
    "saiti_boosting": "published.saiti.trees:SaitiBoosting",
    "saiti_linear": "published.saiti.linear:SaitiLinear",
    "saiti_svr": "published.saiti.svr:SaitiSvr",
    "aiello": "published.tena.networks:Aiello",
    "gulesir": "published.tena.networks:Gulesir",
    "idriss": "published.tena.networks:Idriss",
    "khadem": "published.tena.khadem:Khadem",
    "khadem_dense": "published.tena.networks:KhademDense",
    "khadem_lstm": "published.tena.networks:KhademLstm",
    "khadem_pls": "published.tena.khadem_pls:KhademPls",
    "mayo": "published.tena.mayo:Mayo",
    "meijner": "published.tena.meijner:Meijner",
    "mirshekarian": "published.tena.networks:Mirshekarian",
    "mms": "published.tena.averages:Mms",
    "mmsz": "published.tena.averages:Mmsz",
    "munoz": "published.tena.munoz:Munoz",
    "sun": "published.tena.networks:Sun",
    "zhu": "published.tena.networks:Zhu",
}
# Stored settings without `monotone` are those of these networks before they had the shared head.
EARLIER_MODELS = {
    name: f"networks.earlier:Earlier{kind}"
    for name, kind in {"gru": "Gru", "lstm": "Lstm", "seq2seq": "Seq2Seq", "tcn": "Tcn"}.items()
}
ModelClass = TypeVar("ModelClass", bound=type[Forecaster])


def register_model(model: ModelClass, **settings: Any) -> ModelClass:
    """Make a model of your own available under its `name`, in this program and in the simulations that it starts.

    Args:
        model: A subclass of `NetworkForecaster` or `LocalForecaster`. It is returned, so this works as a decorator.
        **settings: Values for its settings. The others have the defaults of its `settings_type`, and a network has
            the usual settings for training.
    """
    if not (isinstance(model, type) and issubclass(model, Forecaster)):
        raise GlucofedError(f"A model is a subclass of NetworkForecaster or LocalForecaster, and {model!r} is none.")
    if lacking := sorted(model.__abstractmethods__):
        raise GlucofedError(f"{model.__name__} needs to define {' and '.join(lacking)}.")
    if unknown := sorted(settings.keys() - (known := model.settings_type.model_fields.keys())):
        raise GlucofedError(f"{model.__name__} has no setting '{unknown[0]}'. {suggest(unknown[0], known)}")
    name = getattr(model, "name", None)
    entry = model.default_entry() | {"name": name} | settings
    register("model", name, Plugin(model, as_entry(entry)), taken={*BUILT_IN_MODELS, *own_model_names(), "starter"})
    return model


def model_names(with_plugins: bool = True) -> list[str]:
    own = own_model_names()
    if taken := sorted(own & BUILT_IN_MODELS.keys()):
        raise GlucofedError(f"glucofed has a model '{taken[0]}' already. Rename the one in {own_models_folder()}.")
    return sorted({*BUILT_IN_MODELS, *own, *(plugin_names("model") if with_plugins else ())})


def stored_model_type(name: str, settings: dict[str, Any]) -> type[Forecaster]:
    if name in EARLIER_MODELS and "monotone" not in settings:
        return resolve_name(f"{__package__}.{EARLIER_MODELS[name]}")
    return model_type(name)


def model_type(name: str) -> type[Forecaster]:
    if name not in (names := model_names(with_plugins=name not in BUILT_IN_MODELS)):
        own = f"If it is your own, register it, install its package, or set {OWN_MODELS_VARIABLE} to its folder."
        raise GlucofedError(f"Unknown model '{name}'. {suggest(name, names)} {own}")
    if name in BUILT_IN_MODELS:
        return resolve_name(f"{__package__}.{BUILT_IN_MODELS[name]}")
    if name not in own_model_names() and (plugin := find_plugin("model", name)):
        return plugin.item
    module = import_own_model(name)
    for item in vars(module).values():
        if isinstance(item, type) and issubclass(item, Forecaster) and getattr(item, "name", None) == name:
            return item
    raise GlucofedError(f'{module.__file__} defines no forecaster with name = "{name}".')
