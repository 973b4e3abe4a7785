function mpc = campus
% A made-up site for two micro-PMUs: a 480 V bus with one feeder, and a 208 V panel with another
% behind a delta-wye transformer. campus-fleet.csv maps the recordings of a sag onto it.
mpc.version = '2';
mpc.baseMVA = 0.1;
%  bus type Pd     Qd      Gs Bs area Vm Va  baseKV zone Vmax Vmin
mpc.bus = [
   1   3    0      0       0  0  1    1  0   0.48   1    1.1  0.9;
   2   1    0.1    0.04    0  0  1    1  0   0.48   1    1.1  0.9;
   3   1    0.01   0.003   0  0  1    1  -30 0.208  1    1.1  0.9;
   4   1    0.0004 0.0002  0  0  1    1  -30 0.208  1    1.1  0.9;
];
%  bus Pg   Qg Qmax Qmin Vg   mBase status Pmax Pmin
mpc.gen = [
   1   0.11 0  1    -1   1.02 0.1   1      1    0;
];
%  from to r    x    b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
   1    2  0.01 0.01 0 0     0     0     0     0     1      -360   360;
   1    3  0.02 0.04 0 0     0     0     1     30    1      -360   360;
   3    4  0.2  0.05 0 0     0     0     0     0     1      -360   360;
];
