"""Generated items, and what is asked of a model fitted on them, however it was stored."""

import numpy as np

# NumPy promises that RandomState's stream never changes.
_RANDOM = np.random.RandomState(0)
CLASSES = np.arange(60) % 3
_HIDDEN = 3 * np.eye(3, 5)[CLASSES] + _RANDOM.normal(size=(60, 5))
IMAGES, TEXTS = ((_HIDDEN @ _RANDOM.normal(size=(5, n))).astype("float32") for n in (8, 6))
CAPTIONS = (IMAGES + _RANDOM.normal(size=IMAGES.shape) / 2).astype("float32")  # In their space.
SEEN, UNSEEN = slice(45), slice(45, None)
NAMES = [["cat", "dog", "bus"][number] for number in CLASSES[SEEN]]
PAIRS = {"must_link": [(0, 3), (3, 6), (1, 5)], "cannot_link": [(0, 1), (0, 6)]}


def same_class(first, second):
    return bool(CLASSES[first] == CLASSES[second])


def affinity(first, second):
    return np.exp(-((first[:, None] - second) ** 2).sum(axis=2) / 50)


def describe_clustering(model):
    names = "labels_ n_clusters_ embedding_ pairs_ links_ trust_ violated_ contradictions_ gain_"
    found = {name: getattr(model, name) for name in [*names.split(), "flip_rate_", "route_"]}
    for name in ("graph_", "scores_", "affinity_"):
        found[name] = getattr(model, name).to_dense()[:2]
    return found | _about_unseen(model)


def _about_unseen(model):
    between = (IMAGES[:-1] + IMAGES[1:]) / 2  # Where another rule would give other answers.
    new = np.concatenate([IMAGES[UNSEEN], between])
    if model.affinity == "precomputed":
        new = affinity(IMAGES[UNSEEN], IMAGES[SEEN])
    # The first release has only `predict`.
    found = {x: getattr(model, x) for x in ("cluster_names_", "confidence_") if hasattr(model, x)}
    asked = ("predict", "predict_proba", "fits_no_cluster")
    return found | {name: getattr(model, name)(new) for name in asked if hasattr(model, name)}


def describe_learner(learner):
    """What it holds, now and a round ago. Its next questions may get better."""
    found = {name: getattr(learner, name) for name in ("labels_", "surprise_", "change_")}
    found |= _about_unseen(learner) | {"answers_": [list(x) for x in learner.answers_]}
    found["questions"] = len(learner.ask(3))
    return found | {"undone": learner.undo().labels_}


def describe_retriever(retriever):
    try:
        similarity = retriever.similarity({"text": TEXTS[-4:]}, {"image": IMAGES[UNSEEN]})
    except ValueError:  # It was fitted on captions, which are wider.
        similarity = retriever.similarity({"text": CAPTIONS[-4:]}, {"image": IMAGES[UNSEEN]})
    return {"similarity": similarity, "classes": retriever.classes_}


def as_json(found):
    return {key: x.tolist() if hasattr(x, "tolist") else x for key, x in found.items()}
