g3 1 1 0	# a comment
 2 3 1 0 0	# a comment
 3 1	# a comment
 0 0	# a comment
 0 0 0	# a comment
 0 0 0 1	# a comment
 0 0 0 0 0	# a comment
 4 2	# a comment
 0 0	# a comment
 0 0 0 0 0	# a comment
C0
s0
C1
s0
C2
s0
O0 1
s0
x2
0 0.0
1 0.0
r
1 4.0
1 12.0
1 18.0
b
2 0.0
2 0.0
k1
2
J0 1
0 1.0
J1 1
1 2.0
J2 2
0 3.0
1 2.0
G0 2
0 3.0
1 5.0
