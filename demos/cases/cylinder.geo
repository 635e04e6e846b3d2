// A cylinder of radius 1 in a channel.
SetFactory("OpenCASCADE");
Rectangle(1) = {-4, -3, 0, 14, 6};
Disk(2) = {0, 0, 0, 1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};

// Name the parts. The surface needs a group too, or Gmsh saves no cells.
Physical Surface("fluid") = {3};
Physical Curve("inlet") = Curve In BoundingBox{-4.1, -3.1, -1, -3.9, 3.1, 1};
Physical Curve("outlet") = Curve In BoundingBox{9.9, -3.1, -1, 10.1, 3.1, 1};
Physical Curve("cylinder") = Curve In BoundingBox{-1.1, -1.1, -1, 1.1, 1.1, 1};

// Small cells at the cylinder, with sides that follow its curve.
Mesh.MeshSizeMax = 0.5;
Mesh.MeshSizeFromCurvature = 40;
Mesh.ElementOrder = 3;
