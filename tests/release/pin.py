"""Record what the installed torchcp offers and stores, in a new folder beside this file.

Run it once for each release, as ``python -m tests.release.pin VERSION``, and commit the folder.
"""

import os
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import torchcp
from tests.release import pickles, surface, uses
from tests.release.samples import same_class
from tests.release.uses import ENCODER, run
from torchcp.app.review import edits
from torchcp.app.review.record import Answer


def write_review():
    """Leave a review with answers of each kind, and one named group."""
    Path("review").mkdir()
    with uses.open_review("review") as session:
        for first, second in [(0, 3), (0, 1), (4, 7), (2, 4)]:
            session.answer(Answer(first, second, same_class(first, second)))
        session.answer(Answer(5, 9, None))
        session.edit(session.version, "name", lambda x: edits.name(x, x.numbers[0], "cat"))
        session.edit(session.version, "check", lambda x: edits.check(x, x.numbers[1], True))


def write_stored():
    for name, model in pickles.estimators():
        if (path := f"{name}.safetensors") in uses.STORED:
            model.save(path)
    Path("names.csv").write_text("id,label\n0,cat\n1,dog\n")
    run("cluster images.npy --clusters 3 --labels names.csv --out out.csv --save named.safetensors")
    write_review()
    run(f"index {uses.FEATURES} --out features.index")
    Path("captions.txt").write_text("a cat\na dog\na bus\na boat\n")
    encoders = f"--image-encoder {ENCODER} --text-encoder {ENCODER}"
    run(f"index --images photos --texts captions.txt {encoders} --out photos.index")
    for task in uses.TASKS:
        shutil.copy(run(uses.COMMANDS[f"fit {task}"])["checkpoint"], f"{task}.ckpt")
    run(uses.COMMANDS["predict retrieval arrays"].replace("out.npz", "predictions.npz"))
    run(f"embed sentences.txt --encoder {ENCODER} --out embeddings.npz")


def pin(folder):
    root = Path(torchcp.__file__).parents[1]
    manual = "".join(page.read_text() for page in [root / "README.md", *root.glob("docs/*.md")])
    names = {x: surface.documented(surface.resolve(x), manual) for x in surface.public_names()}
    records = {"names": names, "flags": surface.commands()}
    folder.mkdir()
    with TemporaryDirectory() as scratch, chdir(scratch):
        os.environ["TORCHCP_CACHE"] = "cache"
        uses.write_inputs()
        write_stored()
        for name in (path.partition(":")[0] for path in uses.STORED):
            (shutil.copytree if Path(name).is_dir() else shutil.copy)(name, folder / name)
        records["answers"] = {path: uses.answers(path) for path in uses.STORED}
        records["outputs"] = {name: uses.outputs(line) for name, line in uses.COMMANDS.items()}
    for name, record in records.items():
        pickles.write_record(folder / f"{name}.json", record)
    pickles.pin(folder)


if __name__ == "__main__":
    pin(Path(__file__).resolve().parent / sys.argv[1])
