awk "BEGIN { printf \"y = %.10g\", $1 * sqrt($2) }"
