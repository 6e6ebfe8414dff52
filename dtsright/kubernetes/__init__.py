"""What the pods of deploy/kubernetes run, apart from the fit. A notebook there uses ``scale`` and ``adapt``."""

from dtsright.kubernetes.scaling import adapt, scale

__all__ = ["adapt", "scale"]
