g3 1 1 0	# a comment
 3 5 1 0 0	# a comment
 5 1	# a comment
 0 0	# a comment
 0 0 0	# a comment
 0 0 0 1	# a comment
 0 0 0 0 0	# a comment
 15 0	# a comment
 0 0	# a comment
 0 0 0 0 0	# a comment
C0
o15
o1
v0
n0.5
C1
o6
v1
v0
C2
o11
3
v0
v1
v2
C3
o12
3
v0
v1
v2
C4
o64
2
n-1.0
n0.5
n2.0
v1
O0 0
o54
3
o5
o1
v0
n0.3
s2
o5
o1
v1
n0.8
s2
o5
o1
v2
n0.55
s2
x3
0 0.4
1 0.7
2 0.5
r
0 -50.0 50.0
0 -50.0 50.0
0 -50.0 50.0
0 -50.0 50.0
0 -50.0 50.0
b
0 0.1 0.9
0 0.1 0.9
0 0.1 0.9
k2
5
10
J0 3
0 0.0
1 0.0
2 0.0
J1 3
0 0.0
1 0.0
2 0.0
J2 3
0 0.0
1 0.0
2 0.0
J3 3
0 0.0
1 0.0
2 0.0
J4 3
0 0.0
1 0.0
2 0.0
