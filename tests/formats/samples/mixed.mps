* The same program as mixed.lp and mixed.qplib
NAME mixed
OBJSENSE
    MAX
ROWS
 N gain
 L cap
 G need
 E link
COLUMNS
 x gain 1.5 cap 1
 x need 1
 M1 'MARKER' 'INTORG'
 y gain -2 cap 2
 y link 1
 M2 'MARKER' 'INTEND'
 z gain 1 need -1
 z link 1
RHS
 rhs gain -7 cap 10
 rhs need -1 link 3
BOUNDS
 LO bnd x -1
 UP bnd x 4.5
 UP bnd y 6
 BV bnd z
QUADOBJ
 x x 4
 x y -3
 y z 0.5
ENDATA
