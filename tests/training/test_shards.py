"""In a large run each rank writes and reads its own particles."""

import os
import resource
import shutil

import pytest
import torch
from formats import answers
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from running import DATA, At, Walk, assert_identical, contents, last, signal_at, solve

import lightning_mfg as mfg
from lightning_mfg.training.checkpoints import saved, shards


class Large(Callback):
    """On each rank, makes any run count as large, and notes which shards are opened."""

    def __init__(self, notes=None):
        self.notes = notes

    def setup(self, trainer, module, stage):
        self.before = shards.LARGEST_GATHER, shards.read_tensors

        def noted(file):
            if self.notes:
                (self.notes / f"{trainer.global_rank} read {file.name}").touch()
            return self.before[1](file)

        shards.LARGEST_GATHER, shards.read_tensors = 0, noted

    def teardown(self, *_, **__):
        shards.LARGEST_GATHER, shards.read_tensors = self.before

    on_exception = teardown


def large(root, *callbacks, ranks=2, **options):
    return solve(root, Walk(), trainer={"devices": ranks, "callbacks": callbacks or [Large()]}, **options)


def listing(folder):
    return sorted(path.name.partition(".shards-")[0] + "/" * path.is_dir() for path in folder.iterdir())


@pytest.mark.quick_cases("fast")
@pytest.mark.parametrize("recipe", ["fast", "paper"])
def test_a_run_in_shards_resumes_to_the_run_in_one_file(recipe, tmp_path):
    options, notes, folder = (
        {"recipe": recipe, "max_steps": 30},
        tmp_path / "notes",
        tmp_path / "Walk/version_0",
    )
    notes.mkdir()
    with pytest.raises(KeyboardInterrupt):
        large(tmp_path, Large(), signal_at(9), **options)
    resumed = large(tmp_path, Large(notes), ckpt_path=folder, **options)
    small = solve(tmp_path, Walk(), trainer={"devices": 2}, **options)
    assert sorted(os.listdir(notes)) == ["0 read rank_0.pt", "1 read rank_1.pt"]
    assert listing(last(folder).parent) == ["last.ckpt", "last.ckpt/"]
    assert listing(last(small.folder).parent) == ["last.ckpt"]
    files = [torch.load(file, weights_only=True) for file in sorted(folder.glob("checkpoints/*/*"))]
    assert_identical(files, contents(small.folder)["CrowdDataModule"]["shards"], "particles")
    assert answers(resumed) == answers(mfg.load(folder, Walk())) == answers(small)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("large")
    return large(root, Large(), ModelCheckpoint(root / "theirs", every_n_train_steps=3)).folder


def test_model_checkpoints_files_have_their_shards_and_lose_them_with_the_file(run):
    theirs = run.parents[1] / "theirs"
    assert listing(theirs) == ["epoch=0-step=9.ckpt", "epoch=0-step=9.ckpt/"]
    with pytest.warns(UserWarning, match="unfinished"):
        assert mfg.load(theirs / "epoch=0-step=9.ckpt", Walk()).metrics["iterations"] == 9


@pytest.mark.quick_cases("1-12", "1-10")
@pytest.mark.parametrize(("ranks", "steps"), [(1, 12), (3, 12), (1, 10)])
def test_shards_are_dealt_to_other_ranks_and_their_run_may_then_be_deleted(ranks, steps, run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "moved" / "Walk" / "version_0")
    solution = large(tmp_path, ranks=ranks, ckpt_path=copy, max_steps=steps)
    shutil.rmtree(copy)
    assert answers(mfg.load(solution.folder, Walk())) == answers(solution)
    assert solution.metrics["iterations"] == steps


def test_a_shard_that_is_missing_or_damaged_is_named(run, tmp_path):
    shutil.copy(last(run), tmp_path)
    with pytest.raises(mfg.InputError, match="copy the two together"):
        mfg.load(tmp_path / "last.ckpt", Walk())
    file = next(shutil.copytree(run, tmp_path / "run").glob("checkpoints/*/rank_1.pt"))
    file.write_bytes(file.read_bytes()[:-100])
    with pytest.raises(mfg.InputError, match=r"^\S+rank_1\.pt is damaged \(it is cut off\)"):
        mfg.load(tmp_path / "run", Walk())
    with pytest.raises(mfg.FitError, match=r"Rank 1 has ended: \S+rank_1\.pt is damaged"):
        large(tmp_path, ckpt_path=tmp_path / "run", max_steps=12)


def test_a_rank_that_cannot_write_its_shard_leaves_the_last_checkpoint_whole(tmp_path):
    def fill(trainer):
        if trainer.global_rank == 1:
            resource.setrlimit(resource.RLIMIT_FSIZE, (1000, resource.RLIM_INFINITY))

    with pytest.raises(mfg.FitError, match=r"^Cannot write \S+rank_1\.pt: File too large"):
        large(tmp_path, Large(), At(4, fill))
    assert listing(tmp_path / "Walk/version_0/checkpoints") == ["last.ckpt", "last.ckpt/"]
    with pytest.warns(UserWarning, match="unfinished"):
        assert mfg.load(tmp_path / "Walk/version_0", Walk()).metrics["iterations"] == 3


def test_a_checkpoint_cannot_name_a_folder_elsewhere(run, tmp_path):
    edited = contents(run)
    edited["CrowdDataModule"]["shard_folder"] = str(next(run.glob("checkpoints/*/")))
    torch.save(edited, tmp_path / "edited.ckpt")
    with pytest.raises(mfg.InputError, match="damaged"):
        mfg.load(tmp_path / "edited.ckpt", Walk())


def test_the_solution_of_a_very_large_run_holds_one_ranks_particles_and_the_mean_of_all(run, monkeypatch):
    whole = mfg.load(run, Walk())
    monkeypatch.setattr(saved, "LARGEST_SOLUTION", 0)
    part = mfg.load(run, Walk())
    assert len(whole.population(0.5)) == 2 * len(part.population(0.5)) == DATA["num_particles"] // 5
    assert answers(part) == answers(whole)
