awk -v a=$1 -v m=$2 -v c=$3 'BEGIN { OFMT = "%.10g"; k = m == "alu" ? 2 : 1; print "t,v" > "out.csv"
    for (t = 0; t <= 4; t++) print t "," k * a * t + 1 / c > "out.csv"; print "y =", k * a * a + 1 / c; print "da =", 2 * k * a }'
