// Hemker's domain: (-3, 9) x (-3, 3) without the unit disc.
SetFactory("OpenCASCADE");
Rectangle(1) = {-3, -3, 0, 12, 6};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

Physical Surface("fluid") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-3.1, -3.1, -1, -2.9, 3.1, 1};
Physical Curve("outlet") = Curve In BoundingBox{8.9, -3.1, -1, 9.1, 3.1, 1};
Physical Curve("cylinder") = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};

// Cells grow with the distance from the circle, and from the layers that leave it along y = 1
// and y = -1. They are not aligned with those layers.
Field[1] = MathEval;
Field[1].F = "0.07 + 0.4*Min(Abs(Sqrt(x^2 + y^2) - 1), Sqrt(Min(x, 0)^2 + (Abs(y) - 1)^2))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
Mesh.MeshSizeMax = 0.8;
Mesh.ElementOrder = 2;
