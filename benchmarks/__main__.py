"""Checks every answer, then prints times, ratios and memory for JAX's default device."""

import argparse
import platform

import jax

import factorqp_jax as fq
from benchmarks import (
    book,
    chart,
    choices,
    families,
    jobs,
    mandates,
    out_of_sample,
    paths,
    peers,
    pipeline,
    plans,
    risk,
    scale,
    speed,
)

SECTIONS = {
    "jobs": jobs.show,
    "peers": speed.comparison,
    "mandates": mandates.mandates,
    "plans": plans.show,
    "choices": choices.show,
    "book": book.show,
    "models": speed.other_models,
    "gradients": speed.gradients,
    "estimators": pipeline.estimators,
    "risk": risk.show,
    "backtests": pipeline.backtests,
    "paths": paths.show,
    "files": pipeline.files,
    "frontiers": speed.frontiers,
    "compilation": jobs.compilation,
    "scaling": scale.scaling,
    "iterations": scale.iterations,
    "sweeps": scale.sweeps,
    "memory": scale.memory,
    "training": out_of_sample.training,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"all by default: {', '.join(SECTIONS)}")
    parser.add_argument("--scenarios", type=int, default=1024, help="in a batch at 1000×10")
    parser.add_argument("--chart", metavar="PNG", help="draw the peers and scaling sections there")
    args = parser.parse_args()
    chosen = args.sections or list(SECTIONS)
    if unknown := set(chosen) - SECTIONS.keys():
        parser.error(f"no section {', '.join(unknown)}")
    if args.scenarios < 32 or (args.chart and not {"peers", "scaling"} <= set(chosen)):
        parser.error(
            "--scenarios must be 32 or more, and --chart needs the peers and scaling sections"
        )
    device = jax.devices()[0]
    jax.config.update("jax_enable_x64", device.platform != "tpu")  # which has no float64
    jax.config.update("jax_default_device", device)  # or small jobs would go to the host
    print(
        f"{device.device_kind} ({platform.machine()}, {peers.CORES} cores), JAX "
        f"{jax.__version__}, {jax.numpy.result_type(float)}, engine: {fq.engine_info()}"
    )
    if families.data_folder() is None:
        print("FACTORQP_DATA is not set, so the cases on real data are left out.")
    if not speed.installed("piqp"):
        print("Peers that are not installed are left out: pip install '.[peers]'")
    results = {name: SECTIONS[name](args.scenarios) for name in chosen}
    if args.chart:
        chart.draw(results["peers"], results["scaling"], args.chart)


if __name__ == "__main__":
    main()
