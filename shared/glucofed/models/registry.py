"""The models that can be named: the built-in ones, and a user's own. No message or stored model can add to them."""

from pkgutil import resolve_name

from glucofed.config.plugins import OWN_MODELS_VARIABLE, import_own_model, own_model_names, own_models_folder
from glucofed.errors import GlucofedError, suggest
from glucofed.models.base import Forecaster

# As "module:Class" within this package, so that a linear model never loads torch. Each has its file in conf/model.
BUILT_IN_MODELS = {
    "gru": "neural.gru:Gru",
    "lstm": "neural.lstm:Lstm",
    "mlp": "neural.mlp:Mlp",
    "seq2seq": "neural.seq2seq:Seq2Seq",
    "tcn": "neural.tcn:Tcn",
    "arx": "classical.arx:Arx",
    "persistence": "classical.persistence:Persistence",
    "ensemble": "ensembles.ensemble:Ensemble",
    "top_k": "ensembles.top_k:TopK",
    "hybrid_gru": "hybrid.gru:HybridGru",
    "hybrid_lstm": "hybrid.lstm:HybridLstm",
    "physiology": "hybrid.physiology:PhysiologyForecaster",
    "hybrid_tcn": "hybrid.tcn:HybridTcn",
    "biswas": "published.biswas.encoders:Biswas",
    "biswas_forest": "published.biswas.forest:BiswasForest",
    "biswas_mlp": "published.biswas.mlp:BiswasMlp",
    "biswas_transformer": "published.biswas.transformer:BiswasTransformer",
    "floris_ffnn": "published.floris.ffnn:FlorisFfnn",
    "floris_lstm": "published.floris.lstm:FlorisLstm",
    "floris_svr": "published.floris.svr:FlorisSvr",
    "saiti_arx": "published.saiti.arx:SaitiArx",
    "saiti_bagging": "published.saiti.bagging:SaitiBagging",
    "saiti_boosting": "published.saiti.boosting:SaitiBoosting",
    "saiti_linear": "published.saiti.linear:SaitiLinear",
    "saiti_svr": "published.saiti.svr:SaitiSvr",
    "aiello": "published.tena.aiello:Aiello",
    "gulesir": "published.tena.gulesir:Gulesir",
    "idriss": "published.tena.idriss:Idriss",
    "khadem": "published.tena.khadem:Khadem",
    "khadem_dense": "published.tena.khadem_dense:KhademDense",
    "khadem_lstm": "published.tena.khadem_lstm:KhademLstm",
    "khadem_pls": "published.tena.khadem_pls:KhademPls",
    "mayo": "published.tena.mayo:Mayo",
    "meijner": "published.tena.meijner:Meijner",
    "mirshekarian": "published.tena.mirshekarian:Mirshekarian",
    "mms": "published.tena.mms:Mms",
    "mmsz": "published.tena.mmsz:Mmsz",
    "munoz": "published.tena.munoz:Munoz",
    "sun": "published.tena.sun:Sun",
    "zhu": "published.tena.zhu:Zhu",
}


def model_names() -> list[str]:
    own = own_model_names()
    if taken := sorted(own & BUILT_IN_MODELS.keys()):
        raise GlucofedError(f"glucofed has a model '{taken[0]}' already. Rename the one in {own_models_folder()}.")
    return sorted([*BUILT_IN_MODELS, *own])


def model_type(name: str) -> type[Forecaster]:
    if name not in (names := model_names()):
        own = f"If it is your own, set {OWN_MODELS_VARIABLE} to its folder."
        raise GlucofedError(f"Unknown model '{name}'. {suggest(name, names)} {own}")
    if name in BUILT_IN_MODELS:
        return resolve_name(f"{__package__}.{BUILT_IN_MODELS[name]}")
    module = import_own_model(name)
    for item in vars(module).values():
        if isinstance(item, type) and issubclass(item, Forecaster) and getattr(item, "name", None) == name:
            return item
    raise GlucofedError(f'{module.__file__} defines no forecaster with name = "{name}".')
