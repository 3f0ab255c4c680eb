"""Train a sparse coding layer inside an equinox classifier of digits: `python -m examples.sparse_layer`."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxdca
from jaxdca import losses, penalties


class SparseCode(eqx.Module):
    """Gives the few atoms that explain its input. The atoms are learnt."""

    atoms: jax.Array

    def __call__(self, signal: jax.Array) -> jax.Array:
        atoms = self.atoms / jnp.linalg.norm(self.atoms, axis=0, keepdims=True)
        # From lam_max on the code is all zeros and has no gradient, so lambda is a share of it.
        loss = losses.Squared(atoms, signal)
        return jaxdca.solve(loss, penalties.L1(jaxdca.lambda_max(loss) / 2)).x


class Classifier(eqx.Module):
    code: SparseCode
    head: eqx.nn.Linear

    def __call__(self, image: jax.Array) -> jax.Array:
        return self.head(self.code(image))


class Score(NamedTuple):
    accuracy: float
    active: float  # the mean number of non-zeros in a code


def main(n_atoms: int = 24, steps: int = 300, seed: int = 0) -> dict[str, Score]:
    """Returns the scores on held-out digits, after training the head alone and after training the whole model."""
    images, labels = load_digits(return_X_y=True)
    images, test_images, labels, test_labels = train_test_split(images / 16, labels, random_state=seed)
    images, test_images = images - images.mean(axis=0), test_images - images.mean(axis=0)
    keys, optimiser = jax.random.split(jax.random.key(seed)), optax.apply_if_finite(optax.adam(0.05), 10)
    code = SparseCode(jax.random.normal(keys[0], (images.shape[1], n_atoms)))
    start = Classifier(code, eqx.nn.Linear(n_atoms, 10, key=keys[1]))

    def loss(model: Classifier, images: jax.Array, labels: jax.Array) -> jax.Array:
        return optax.softmax_cross_entropy_with_integer_labels(jax.vmap(model)(images), labels).mean()

    @eqx.filter_jit
    def step(model: Classifier, state: optax.OptState, *batch: jax.Array) -> tuple[Classifier, optax.OptState]:
        updates, state = optimiser.update(eqx.filter_grad(loss)(model, *batch), state)
        return eqx.apply_updates(model, updates), state

    def train(frozen: bool) -> Score:
        model, state, rng = start, optimiser.init(start), np.random.default_rng(seed)
        for rows in rng.integers(len(images), size=(steps, 64)):
            model, state = step(model, state, images[rows], labels[rows])
            model = Classifier(start.code, model.head) if frozen else model
        codes = jax.vmap(model.code)(test_images)
        guesses = jax.vmap(model.head)(codes).argmax(axis=1)
        return Score(float(np.mean(guesses == test_labels)), float(np.count_nonzero(codes, axis=1).mean()))

    return {"head alone": train(frozen=True), "whole model": train(frozen=False)}


if __name__ == "__main__":
    for name, score in main().items():
        print(f"{name}: {score.accuracy:.1%} right, with {score.active:.1f} atoms active")
