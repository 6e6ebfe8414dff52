"""Fuzzes the parsers that we wrote, with Atheris. Any end but a ValueError or an OSError is a fault.

python -m benchmarks.fuzz TARGET [libFuzzer's flags], such as: table -max_total_time=600 -timeout=10 -rss_limit_mb=1500
"""

import logging
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["dtsright"]):
    from dtsright.inputs.filters import Filters
    from dtsright.inputs.formats import bgen, delimited, gct, plink_labels
    from dtsright.inputs.formats.request import FileRequest
    from dtsright.inputs.opening import assemble
    from dtsright.inputs.tables.choice import Choice
    from dtsright.models.model_file import read_model
    from dtsright.models.score_files import load_scores

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures"
MATRIX = b"id,g1,g2\na,1,2.5\nb,0,NA\nc,2,1e3\n"
TRAITS = b"#FID\tIID\tldl\tsex\n0\ta\t1.5\tF\n0\tb\t-9\tM\n0\tc\t2\tNONE\n"


def matrix(path: Path) -> None:
    (gct if path.read_bytes().startswith(b"#1.") else delimited).read(FileRequest(str(path)))


def table(path: Path) -> None:
    (source := path.with_name("X.csv")).write_bytes(MATRIX)
    for columns in (Choice(path, columns="all"), Choice(covariate_file=path), Choice(path, "ldl", "sex")):
        with suppress(ValueError):
            assemble(source, FileRequest(""), columns, Filters())
    assemble(source, FileRequest(""), Choice(), Filters(keep=path, extract=path))


def labels(path: Path) -> None:
    for suffix in (".fam", ".psam"):
        (samples := path.with_suffix(suffix)).write_bytes(path.read_bytes())
        with suppress(ValueError):
            plink_labels.read_samples(str(samples), FileRequest(""))
    with suppress(ValueError):
        bgen._samples(FileRequest("a.bgen", sample_file=str(path)), 2, None)
    plink_labels.read_variants(path, None)


TARGETS = {
    "matrix": (
        matrix,
        [
            MATRIX,
            b"#1.2\n1\t2\nName\tDescription\ta\tb\ng\tna\t1\t2\n",
            b"FID IID PAT MAT SEX PHENOTYPE v_A\nf a 0 0 1 2 1\n",
            b"CHR SNP (C)M POS COUNTED ALT f_a\n1 v 0 5 A G 2\n",
        ],
    ),
    "table": (table, [TRAITS, b"id;a;b;c\nldl;1,5;2;3\nsex;F;M;F\n", b"a\nb\n", b"1 5 9 x\n2:1-7\n"]),
    "labels": (
        labels,
        [
            TRAITS,
            b"f a 0 0 1 -9\n",
            b"1 v 0 5 A G\n",
            b"##x\n#CHROM\tPOS\tID\tREF\tALT\n1\t5\t.\tG\tA,T\n",
            b"ID_1 ID_2 sex\n0 0 D\na a 1\nb b 0\n",
        ],
    ),
    "scores": (
        load_scores,
        [
            b"ID\tA1\tBETA\nv\tA\t0.5\n",
            b"#variants_number=1\nrsID,hm_chr,hm_pos,effect_allele,hm_inferOtherAllele,effect_weight,is_dominant\n"
            b"v,1,5,A,C/G,1,TRUE\n",
        ],
    ),
    "model": (read_model, [(FIXTURES / f"model-v{version}.json").read_bytes() for version in (1, 2, 3)]),
}


def main() -> None:
    read, seeds = TARGETS[sys.argv[1]]
    logging.disable()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder, "corpus")).mkdir()
        for number, seed in enumerate(seeds):
            (corpus / str(number)).write_bytes(seed)

        def one(content: bytes) -> None:
            (path := Path(folder, "input.txt")).write_bytes(content)
            with suppress(ValueError, OSError):
                read(path)

        atheris.Setup([sys.argv[0], str(corpus), *sys.argv[2:]], one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
