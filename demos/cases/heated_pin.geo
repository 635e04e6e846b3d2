// A steel pin across a channel of oil, in millimetres.
SetFactory("OpenCASCADE");
Rectangle(1) = {-4, -3, 0, 14, 6};
Disk(2) = {0, 0, 0, 1};
BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}

Physical Surface("steel") = {2};
Physical Surface("oil") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-4.1, -3.1, -1, -3.9, 3.1, 1};
Physical Curve("outlet") = Curve In BoundingBox{9.9, -3.1, -1, 10.1, 3.1, 1};
Physical Curve("walls") = Curve In BoundingBox{-4.1, -3.1, -1, 10.1, -2.9, 1};
Physical Curve("walls") += Curve In BoundingBox{-4.1, 2.9, -1, 10.1, 3.1, 1};

Mesh.MeshSizeMax = 0.5;
Mesh.MeshSizeFromCurvature = 32;
Mesh.ElementOrder = 2;
