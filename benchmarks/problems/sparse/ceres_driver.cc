// Solves a file of "Bundle Adjustment in the Large", and prints seconds and cost after each step.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <cstdio>
#include <fstream>
#include <vector>

struct Sighting {
  int camera, point;
  double u, v;

  template <typename T>
  bool operator()(const T* lens, const T* place, T* miss) const {
    T turned[3];
    ceres::AngleAxisRotatePoint(lens, place, turned);
    const T depth = turned[2] + lens[5];
    const T x = -(turned[0] + lens[3]) / depth, y = -(turned[1] + lens[4]) / depth;
    const T square = x * x + y * y;
    const T zoom = lens[6] * (1.0 + square * (lens[7] + lens[8] * square));
    miss[0] = zoom * x - u;
    miss[1] = zoom * y - v;
    return true;
  }
};

int main(int, char** argv) {
  std::ifstream file(argv[1]);
  int cameras, points, count;
  file >> cameras >> points >> count;
  std::vector<Sighting> sightings(count);
  for (Sighting& s : sightings) file >> s.camera >> s.point >> s.u >> s.v;
  std::vector<double> x(9 * cameras + 3 * points);
  for (double& entry : x) file >> entry;

  ceres::Problem problem;
  for (const Sighting& s : sightings) {
    problem.AddResidualBlock(new ceres::AutoDiffCostFunction<Sighting, 2, 9, 3>(new Sighting(s)),
                             nullptr, &x[9 * s.camera], &x[9 * cameras + 3 * s.point]);
  }
  ceres::Solver::Options options;
  options.linear_solver_type = ceres::DENSE_SCHUR;
  options.num_threads = 1;
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  for (const ceres::IterationSummary& step : summary.iterations) {
    std::printf("%.6f %.10g\n", step.cumulative_time_in_seconds, step.cost);
  }
}
