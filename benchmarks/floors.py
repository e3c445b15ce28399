"""Each floor on spoken digits, under the protocol of configs/floors.yaml, as test errors.

    python -m benchmarks.floors

It needs TORCH_HOSST_DATA, takes about five minutes on two cores, and resumes.
"""

from benchmarks import experiments

PROTOCOL = experiments.protocol("floors")


def main() -> None:
    arguments, snrs = experiments.parser_for(__doc__, ()).parse_args(), PROTOCOL["test_snrs"]
    job = experiments.candidates("digits", "pooled")[1] | {"test_snrs": snrs}
    job |= {"steps": experiments.PROTOCOL["to_the_end"], "seeds": experiments.PROTOCOL["seeds"]}
    rows = [(each, None) for each in PROTOCOL["floors"]] + [(f, snrs) for f in PROTOCOL["in_noise"]]
    jobs = [job | {"front_end": job["front_end"] | {"floor": f}, "snr": snr} for f, snr in rows]
    print("| floor | trained | clean |", *(f"{snr} dB |" for snr in snrs[1:]))
    with experiments.workers(arguments.jobs) as pool:
        for (floor, snr), results in zip(rows, pool.map(experiments.run, jobs), strict=True):
            errors = zip(*(result["test_errors"] for result in results), strict=True)
            cells = " | ".join(experiments.spread(list(each)) for each in errors)
            print(f"| {floor} | {'in noise' if snr else 'clean'} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
