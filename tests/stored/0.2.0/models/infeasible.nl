g3 1 1 0	# a comment
 3 2 1 0 0	# a comment
 2 1	# a comment
 0 0	# a comment
 0 0 0	# a comment
 0 0 0 1	# a comment
 0 0 0 0 0	# a comment
 4 0	# a comment
 0 0	# a comment
 0 0 0 0 0	# a comment
C0
s0
C1
s0
O0 0
s1
x3
0 -1.9
1 -0.6
2 -0.8
r
1 -3.0
2 2.0
b
0 -2.0 2.0
0 -2.0 2.0
0 -2.0 2.0
k2
1
3
J0 2
0 1.0
1 1.0
J1 2
1 1.0
2 1.0
