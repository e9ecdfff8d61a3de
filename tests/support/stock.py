"""Tiny fits under a stock Trainer, and scripts in processes of their own."""

import textwrap

import lightning as L
from running import DATA, MODEL, launched, output

import lightning_mfg as mfg

QUIET = {"accelerator": "cpu", "enable_progress_bar": False, "enable_model_summary": False}


def parts(game=None, *, seed=0, data=None, **model):
    """A module and its data module."""
    game = game or mfg.LQ2()
    L.seed_everything(seed, verbose=False)
    return mfg.MeanFieldModule(game, **MODEL | model), mfg.CrowdDataModule(game, **DATA | (data or {}))


def trainer_in(root, *callbacks, **options):
    options = QUIET | {"max_steps": 20, "logger": False} | options
    return L.Trainer(default_root_dir=root, callbacks=list(callbacks), **options)


def fit(root, *callbacks, game=None, model=None, ckpt_path=None, **options):
    """Gives the Trainer, which holds the module."""
    module, data = parts(game, **model or {})
    trainer = trainer_in(root, *callbacks, **options)
    trainer.fit(module, datamodule=data, ckpt_path=ckpt_path)
    return trainer


def script(folder, text, *, name="script.py", env=None, status=0):
    """Run the text as a user's script, and give all that it printed."""
    (folder / name).write_text(textwrap.dedent(text))
    with launched(folder, name, env=env) as process:
        printed = output(process)
    assert process.returncode == status, printed
    return printed
