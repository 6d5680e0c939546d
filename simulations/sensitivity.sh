#!/usr/bin/env bash
# Halves and doubles each constant in src/choice/record/tuning.rs, and prints how far the results move.
#
# usage: simulations/sensitivity.sh [STUDY ...]     (standard and workloads by default)
#
# It builds a copy of the tree in which each constant can be set from the environment. A cell is
# the geometric mean of the p99s over their usual values, then the worst such ratio and its
# scenario, then the greatest rise in the percentage that failed.
set -euo pipefail
cd "$(dirname "$0")/.."
studies=("${@:-standard}")
(($#)) || studies+=(workloads)
folder=target/sensitivity
mkdir -p $folder

if [[ -z ${SIMULATIONS:-} ]]; then
    git ls-files -z | xargs -0 cp --parents --target-directory $folder
    find $folder/src -name '*.rs' -exec sed -Ei 's/tuning::([A-Z_]+)/(*tuning::\1)/g' {} +
    lazy='std::sync::LazyLock'
    sed -Ei "s/const (\w+): (\w+) = (.*);/static \1: $lazy<\2> = $lazy::new(|| \
        std::env::var(\"\1\").map_or(\3, |value| value.parse::<f64>().unwrap() as \2));/" \
        $folder/src/choice/record/tuning.rs
    (cd $folder && cargo build --quiet --release -p simulations --bin simulations)
    SIMULATIONS=$folder/target/release/simulations
fi

# Prints each scenario's name, p99 and percentage failed.
run() {
    env "$@" "$SIMULATIONS" "${studies[@]}" --only adaptive --seeds 1 --out $folder/out 2>/dev/null |
        awk -F '|' '/^## / { split($0, words, /[ :]/) } /^\| adaptive/ { print words[2], $5, $7 }'
}

run >$folder/usual
echo '| Constant | Halved | Doubled |'
echo '| --- | --- | --- |'
sed -En 's/.*const (\w+): \w+ = (.*);/\1 \2/p' src/choice/record/tuning.rs | while read -r name value; do
    printf '| `%s` |' "$name"
    for factor in 0.5 2; do
        run "$name=$(awk "BEGIN { print ${value//_/} * $factor }")" | paste - $folder/usual | awk '
            { ratio = $2 / $5; logs += log(ratio) }
            ratio > worst { worst = ratio; where = $1 }
            $3 - $6 > rise { rise = $3 - $6 }
            END { printf " %.2f; %.2f %s; %.2f |", exp(logs / NR), worst, where, rise }'
    done
    echo
done
