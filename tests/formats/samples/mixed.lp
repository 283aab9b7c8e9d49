\ The same program as mixed.mps and mixed.qplib
Maximize
 gain: 1.5 x - 2 y + z + [ 4 x^2 - 6 x * y + y * z ] / 2 + 7
Subject To
 cap: x + 2 y <= 10
 need: x - z >= -1
 link: y + z = 3
Bounds
 -1 <= x <= 4.5
 y <= 6
Generals
 y
Binaries
 z
End
