g3 1 1 0	# a comment
 3 5 1 0 0	# a comment
 5 1	# a comment
 0 0	# a comment
 0 0 0	# a comment
 0 0 0 1	# a comment
 0 0 0 0 0	# a comment
 9 2	# a comment
 0 0	# a comment
 1 0 0 0 0	# a comment
S4 2 scaling_factor
0 0.5
2 0.001
S1 1 sstatus
1 -3
V3 1 0
0 2.0
o2
v1
v2
C0
o44
v3
C1
o54
3
o2
v0
v1
l-70000
n70000.5
C2
s0
C3
s0
C4
s0
O0 0
o0
o5
v3
s2
o41
v0
d2
0 0.25
4 -2.0
x3
0 0.5
1 -1.25
2 2.0
r
0 -1.5 40.0
1 8.0
2 -6.0
3 
4 1.0
b
0 -4.0 4.0
1 9.0
2 -3.0
k2
3
6
J0 3
0 0.0
1 0.0
2 0.0
J1 2
0 1.0
1 0.0
J2 1
1 -2.5
J3 1
2 1.0
J4 2
0 1.0
2 1.0
G0 2
0 0.0
2 3.0
