"""Groups of options that several commands share."""

import os
from collections import Counter
from collections.abc import Callable, Collection
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

from dtsright.extras import import_meanwhile
from dtsright.messages import logger
from dtsright.remote import Url, without_credentials

if TYPE_CHECKING:
    from dtsright.matrix.labelled import LabelledMatrix


Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

SOURCES = """SOURCE is a Zarr store (ours, anyone's, VCF Zarr or AnnData), .bed, .pgen, .bgen, VCF, BCF,
.h5ad, Parquet, or CSV, TSV or GCT, gzipped or not. Several files, or a pattern such as "chr*.bed", are one matrix.
A Zarr store, a .bed and the tables may be at s3://, gs:// or https://."""

LOSSES = ("squared", "logistic", "cox", "poisson")  # the names of the families, which help must not wait to import
ID_LISTS = ("keep", "remove", "extract", "exclude")
COUNTING_FILTERS = ("min_maf", "min_mac", "max_missing")
PLACEMENT = (  # these say where a fit runs, and not what it is
    "force", "checkpoint", "workers", "memory_limit", "memory_budget", "scheduler", "scheduler_file",
    "tls_ca_file", "tls_cert", "tls_key", "wait",
)  # fmt: skip
FILESET = (".pgen.pgi", ".bed", ".bim", ".fam", ".pgen", ".pvar", ".pvar.zst", ".psam", ".bgen", ".sample")


def count_or_auto(context: click.Context, parameter: click.Parameter, value: str | None) -> int | str | None:
    if value is None or value == "auto":
        return value
    if not value.isdecimal():
        raise click.BadParameter('must be a whole number or "auto".')
    return int(value)


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


class Command(click.Command):
    """Says when an option that takes one value is given several. The last wins, so that scripts can override."""

    def parse_args(self, context: click.Context, args: list[str]) -> list[str]:
        given = Counter(word.partition("=")[0] for word in args)
        rest = super().parse_args(context, args)
        for each in self.params:
            if isinstance(each, click.Option) and not (each.multiple or each.is_flag) and given[each.opts[0]] > 1:
                value = without_credentials(str(context.params[str(each.name)]))
                logger.warning("%s takes one value, so only the last, %s, is used. Give it once.", each.opts[0], value)
        return rest

    def invoke(self, context: click.Context) -> Any:
        from dtsright.passes.context import running

        with running(None, *map(context.params.get, ("memory_budget", "checkpoint"))), ExitStack() as context.obj:
            return super().invoke(context)


name = partial(option, metavar="NAME")
file = partial(option, metavar="FILE")
flag = partial(option, is_flag=True)
# These may be repeated. Given once, each is a plain string, as the digests in directories of models have it.
name_list = partial(
    option, metavar="A,B", multiple=True, callback=lambda _, __, names: ",".join(names) if names else None
)
file_list = partial(file, multiple=True, callback=lambda _, __, paths: paths[0] if len(paths) == 1 else paths or None)
checkpoint = option("--checkpoint", metavar="DIR", help="Keep progress here; the same command then resumes.")
force = flag("--force", help="Replace existing output.")
min_overlap = option(
    "--min-overlap",
    type=click.FloatRange(0, 1),
    default=0.75,
    show_default=True,
    help="The least share of the score's variance that the data's features must hold.",
)
compress = flag("--compress", help="Use zstd: smaller, but several times slower to fit.")

data = together(
    click.argument("source", nargs=-1, required=True),
    file("--response", help="Phenotype table (text, Excel or .fam), joined on sample id."),
    name("--column", help="The response, in that table or in SOURCE; a number if there is no header."),
    name_list("--covariates", help="Columns, likewise, that are always in the model. PC1-PC10 is a range."),
    file_list("--covariate-file", help="A table of covariates: all its columns, or --covariates. May be repeated."),
    file("--sample-file", help="The .sample file that has a BGEN's ids."),
    name_list("--categorical", help="Covariates whose numbers or dates are levels."),
    option("--case", metavar="LABEL", help="The response's or the event's label that counts as 1."),
    flag("--quantitative", help="0, 1 and 2 in a PLINK table are a score, as with --loss squared."),
    flag("--by-position", help="The phenotype table has no ids: its rows follow the samples."),
    file_list("--keep", help="Use only the sample ids in this file."),
    file_list("--remove", help="Leave out the sample ids in this file."),
    file_list("--extract", help="Use only these features: a file of ids or ranges, a .bim or .pvar, or one range."),
    file_list("--exclude", help="Leave out such features, as in --exclude 6:25000000-35000000."),
    option("--min-mac", type=click.IntRange(0), help="Leave out variants with a lower minor allele count."),
    option("--min-maf", type=click.FloatRange(0, 0.5), help="Leave out variants with a lower minor allele frequency."),
    option(
        "--max-missing", type=click.FloatRange(0, 1), help="Leave out features with a higher share of missing values."
    ),
    name("--variable", help="The Zarr array, AnnData layer or VCF field to use as X."),
    option("--samples-in", type=click.Choice(["rows", "columns"]), help="Where the ids do not show it."),
    name("--encoding", help="Of text files that are neither Unicode nor Windows-1252."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where it is ambiguous."),
    flag("--strict", help="A missing chunk in someone else's Zarr store is an error."),
)

loss = option(
    "--loss",
    type=click.Choice(["auto", *LOSSES]),
    default="auto",
    help="Default: cox with --event, logistic for text labels or two values, and otherwise squared.",
)
transform = option(
    "--transform",
    type=click.Choice(["log", "ranks"]),
    help="Give effects on the logarithm of each response, or on its normal ranks. A skewed one needs neither.",
)
pcs = option(
    "--pcs",
    metavar="N|auto",
    callback=count_or_auto,
    help="Adjust for ancestry or batches, with so many principal components of the data.",
)
offset = name("--offset", help="A column that is added to the linear prediction, such as the log of an exposure.")
outcome = together(
    name("--event", help="A column with 1 where the response is the time of an event, else 0."),
    name("--entry", help="With --event, a column of the times from which samples were followed."),
    offset,
)
size = together(
    option(
        "--workers",
        type=click.IntRange(0),
        help="Local worker processes; 0 uses threads. Default: 0, unless the format is quicker on processes.",
    ),
    option("--memory-limit", metavar="SIZE", help="Of each local worker, such as 2GB."),
    option("--memory-budget", metavar="SIZE", help="What one process may hold for the fit. Default: from its limit."),
)

cluster = together(
    size,
    option("--scheduler", metavar="ADDRESS", help="Join this Dask cluster. Default: DASK_SCHEDULER_ADDRESS, if set."),
    file("--scheduler-file", help="Join the Dask cluster that wrote this file."),
    option("--tls-ca-file", type=click.Path(exists=True), help="With --tls-cert and --tls-key, to join over TLS."),
    option("--tls-cert", type=click.Path(exists=True), help="This client's certificate."),
    option("--tls-key", type=click.Path(exists=True), help="Its private key, if that is not in the same file."),
    option(
        "--wait",
        type=click.FloatRange(0),
        metavar="SECONDS",
        help="How long to wait while there is no worker. Default: 300.",
    ),
)


def made(kind: Any, options: dict[str, Any], **own: Any) -> Any:
    """A dataclass, from the options that have its fields' names."""
    return kind(**{each.name: options[each.name] for each in fields(kind) if each.name in options} | own)


def opened(
    options: dict[str, Any],
    more: Collection[str] = (),
    features: Collection[str] = (),
    need_response: bool = True,
    fitted_variable: str | None = None,
    fits: bool = False,
) -> "LabelledMatrix":
    """The data that the options name, with ``more`` per-sample columns. What ``fits`` need is imported meanwhile."""
    from dtsright.inputs.filters import Filters
    from dtsright.inputs.formats.request import FileRequest
    from dtsright.inputs.opening import assemble
    from dtsright.inputs.tables.choice import Choice, as_names, as_paths

    request = made(
        FileRequest, options, path="", columns=tuple(more), known_features=set(features),
        fitted_variable=fitted_variable, categorical=tuple(as_names(options["categorical"])),
    )  # fmt: skip
    quantitative = options["quantitative"] or options.get("loss") in ("squared", "poisson")
    choice = made(Choice, options, quantitative=quantitative, need_response=need_response)
    lists = {
        name: [path if isinstance(path, Url) else Path(path) for path in as_paths(options[name])] for name in ID_LISTS
    }
    filters = made(Filters, options, **{name: paths or None for name, paths in lists.items()})
    if fits:
        import_meanwhile("dtsright.estimators.single")
    return assemble(options["source"], request, choice, filters)


def other_source(options: dict[str, Any], name: str) -> "LabelledMatrix | None":
    """The genotypes that an option names beside SOURCE. No filter applies to them."""
    from dtsright.inputs.filters import Filters
    from dtsright.inputs.formats.request import FileRequest
    from dtsright.inputs.opening import assemble
    from dtsright.inputs.tables.choice import Choice

    if not options[name]:
        return None
    request = FileRequest("", encoding=options["encoding"], strict=options["strict"])
    return assemble(options[name], request, Choice(need_response=False), Filters())


def connect(options: dict[str, Any], local: bool = False) -> None:
    """Runs the rest of the command on the cluster that the options name or size; if ``local``, on one in any case."""
    from dtsright.passes.context import current, running

    address, file = options["scheduler"], options["scheduler_file"]
    sized = options["workers"] is not None or options["memory_limit"] is not None
    if bool(address) + bool(file) + sized > 1:
        raise click.UsageError("Choose one of --workers and --memory-limit, --scheduler, and --scheduler-file.")
    address = address or (None if file or sized else os.environ.get("DASK_SCHEDULER_ADDRESS"))
    if current().client or not (address or file or (options["workers"] != 0 and (sized or local))):
        return
    import dask

    from dtsright.execute import launch

    enter, tls = click.get_current_context().obj.enter_context, map(options.get, ("tls_ca_file", "tls_cert", "tls_key"))
    enter(dask.config.set({} if options["wait"] is None else {"dtsright.worker-timeout": options["wait"]}))
    size = options["workers"], options["memory_limit"]
    enter(running(enter(launch.joined(address, file, *tls) if address or file else launch.local_cluster(*size))))


def tune_memory(options: dict[str, Any]) -> None:
    from dtsright.execute.process import reuse_memory, use_one_heap

    reuse_memory()
    if any(options[name] for name in ("workers", "scheduler", "scheduler_file")):
        use_one_heap()


def connect_for_filters(options: dict[str, Any]) -> None:
    """Filters that count values read all of X, so a cluster that was asked for starts before the data are opened."""
    if any(options[name] is not None for name in COUNTING_FILTERS):
        connect(options)


def check_loss(options: dict[str, Any]) -> None:
    if options["loss"] != "auto" and (options["loss"] == "cox") != bool(options["event"]):
        raise click.UsageError("--loss cox and --event go together: --column is the time, and --event says what it is.")


def check_outputs(options: dict[str, Any], *names: str) -> None:
    """Refuses an output that cannot be written, before any work is wasted."""
    from dtsright.files import check_output

    taken = [os.path.realpath(path) for path in input_paths(options)]
    for path in filter(None, map(options.get, names)):
        if os.path.realpath(path) in taken:
            raise ValueError(f"{path} is also an input or another output of this command. Choose another name.")
        if check_output(path, options["force"]).is_dir():
            raise IsADirectoryError(f"{path} is a directory. Name a file.")
        taken.append(os.path.realpath(path))


def input_paths(options: dict[str, Any]) -> list[str]:
    """The command's inputs, with the files that belong to a set of genotypes."""
    from dtsright.inputs.sources import expand
    from dtsright.inputs.tables.choice import as_paths

    sources = expand([*options["source"], *as_paths(options.get("model_source")), *as_paths(options.get("reference"))])
    stems = {stem for path in sources for stem in (path, os.path.splitext(path)[0])}
    beside = [stem + suffix for stem in stems for suffix in FILESET if os.path.exists(stem + suffix)]
    names = ("response", "covariate_file", "sample_file", "model", "scores", "places", "against", *ID_LISTS)
    return [*sources, *beside, *(path for name in names for path in as_paths(options.get(name)))]
