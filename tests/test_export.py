"""An exported control is the solution's, and needs nothing of this package."""

import subprocess
import sys

import onnxruntime
import pytest
import torch
from running import solve
from sampler import KINDS, SMALL, arguments, sample, solution_of

import lightning_mfg as mfg

NAMES = ("t", "z", "crowd")


def opened(file):
    if file.suffix == ".pt2":
        return torch.export.load(file).module()
    session = onnxruntime.InferenceSession(file)
    return lambda *given: torch.from_numpy(
        session.run(["u"], {name: x.float().numpy() for name, x in zip(NAMES, given, strict=False)})[0]
    )


@pytest.mark.quick_cases("double-.pt2", "common-.pt2", "plain-.onnx", "constrained-.onnx")
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_file_gives_the_solutions_control_for_any_number_of_rows(kind, suffix, tmp_path):
    solution = sample(kind)
    control = opened(solution.export(tmp_path / f"control{suffix}"))
    for n, agents in ((1, 1), (2, 500), (7, 7), (300, 11)):
        t, z, *crowd = arguments(solution, n, agents)
        if "constrained" in kind:
            z[::2, 0] = 0  # On the borrowing limit.
        expected = solution.control(t, z, *crowd)
        found = control(t, z, *crowd)
        assert found.dtype == (expected.dtype if suffix == ".pt2" else torch.float32)
        torch.testing.assert_close(found.to(expected), expected, rtol=1e-4, atol=1e-5)
    assert expected.std(0).max() > 1e-3


def test_an_exported_control_keeps_to_a_borrowing_limit(tmp_path):
    solution = solution_of(mfg.Aiyagari(), **SMALL)
    solution._equilibrium.networks.scales.control_centre += 1  # Far more than a household earns.
    consumption = opened(solution.export(tmp_path / "c.pt2"))(
        torch.zeros(2, 1), torch.tensor([[0.0, 0], [5, 0]])
    )
    wage = solution.game.prices(solution.mean(0)[0])[1]
    assert consumption[0].item() == pytest.approx(wage.item(), rel=1e-4) and consumption[1] > 1


@pytest.mark.parametrize(
    ("suffix", "absent", "call"),
    [
        (
            ".pt2",
            "onnx",
            "import torch; u = torch.export.load(file).module()(torch.tensor(t), torch.tensor(z))",
        ),
        (
            ".onnx",
            "torch",
            "import onnxruntime as r; (u,) = r.InferenceSession(file).run(None, dict(t=t, z=z))",
        ),
    ],
)
def test_the_file_runs_where_this_package_cannot_be_imported(suffix, absent, call, tmp_path):
    solution, t, z = sample("plain"), [[0.25]], [[0.5, -0.5]]
    file = solution.export(tmp_path / f"new/control{suffix}")
    barred = f"import sys; sys.modules.update(dict.fromkeys(['lightning_mfg', 'lightning', {absent!r}]))"
    script = f"{barred}; file, t, z = {str(file)!r}, {t}, {z}; {call}; print(*u[0].tolist())"
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert list(map(float, printed.split())) == pytest.approx(solution.control(t, z)[0].tolist(), abs=1e-5)
    assert b"lightning_mfg/" not in file.read_bytes() and list(file.parent.iterdir()) == [file]


def test_exporting_is_silent_and_changes_neither_the_solution_nor_the_generator(tmp_path, capfd, recwarn):
    solution = sample("constrained")
    given = arguments(solution, 5)
    before, state = solution.control(*given), torch.get_rng_state()
    capfd.readouterr()
    with torch.inference_mode():
        solution.export(str(tmp_path / "control.pt2"))
    assert capfd.readouterr() == ("", "") and not recwarn.list
    assert torch.equal(torch.get_rng_state(), state) and torch.equal(solution.control(*given), before)


class Branching(mfg.Aiyagari):
    def drift(self, t, z, u, population):
        return super().drift(t, z, u, population) * (2 if (z[:, 0] > 1e6).any() else 1)


class ThroughNumpy(mfg.Aiyagari):
    def drift(self, t, z, u, population):
        return super().drift(t, z, u, population) - 0.2 * torch.from_numpy(z.detach().numpy()[:, 1:].copy())


class InPlace(mfg.Aiyagari):
    def drift(self, t, z, u, population):
        result = torch.zeros(len(z), 2)
        result[:, 0] = 0.01 * population.mean[:, 0] + 0.01 * z[:, 1].clamp(0, 0.5) - u[:, 0] + 0.02
        return result


@pytest.mark.parametrize("suffix", [".pt2", pytest.param(".onnx", marks=pytest.mark.thorough)])
def test_a_drift_that_fills_in_rows_of_zeros_is_exported(suffix, tmp_path):
    solution, t, z = (
        solution_of(InPlace(), **SMALL),
        torch.zeros(3, 1),
        torch.tensor([[0.0, 0], [0, 1], [1, 1]]),
    )
    found = opened(solution.export(tmp_path / f"control{suffix}"))(t, z)
    torch.testing.assert_close(found, solution.control(t, z))


def test_a_control_with_the_users_own_layers_is_exported(tmp_path):
    body = torch.nn.Sequential(
        torch.nn.Linear(3, 8), torch.nn.LayerNorm(8), torch.nn.GELU(), torch.nn.Linear(8, 2)
    )
    solution = solve(tmp_path, mfg.LQ2(dim=2), max_steps=3, model={"control_body": body})
    given = arguments(solution, 4)
    torch.testing.assert_close(opened(solution.export(tmp_path / "u.pt2"))(*given), solution.control(*given))


@pytest.mark.parametrize("kind", [Branching, ThroughNumpy])
def test_a_drift_that_cannot_be_traced_is_refused_and_the_old_file_stays(kind, tmp_path):
    (file := tmp_path / "control.pt2").write_text("old")
    with pytest.raises(mfg.InputError, match=rf"{kind.__name__}\.drift.*torch\.where"):
        solution_of(kind(), **SMALL).export(file)
    assert file.read_text() == "old"


def test_a_bad_path_is_refused(tmp_path):
    for path in (tmp_path / "control.pt", tmp_path, None):
        with pytest.raises(mfg.InputError, match=r"ends in \.pt2"):
            sample("plain").export(path)
    (tmp_path / "taken.pt2").mkdir()
    with pytest.raises(mfg.InputError, match=r"Cannot write .*taken\.pt2"):
        sample("plain").export(tmp_path / "taken.pt2")
    assert [path.name for path in tmp_path.iterdir()] == ["taken.pt2"]


@pytest.mark.parametrize("package", ["onnx", "onnxscript"])
def test_a_missing_extra_is_named_with_its_command(package, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=r"lightning-mfg\[onnx\].*pip install onnx onnxscript"):
        sample("plain").export(tmp_path / "control.onnx")
