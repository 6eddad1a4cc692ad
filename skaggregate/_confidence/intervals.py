from .contest import declared_top_weight  # noqa: F401  # forwarder
