// Times ADOL-C's abs_normal on a dense ReLU network, without the taping.
// Usage: adolc_abs_normal FILE WIDTH DEPTH. FILE holds float64: x, then each layer's W and b.
#include <adolc/adolc.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <fstream>
#include <vector>

static double magnitude(double** matrix, int rows, int columns) {
  double sum = 0;
  for (int i = 0; i < rows; i++)
    for (int j = 0; j < columns; j++) sum += std::fabs(matrix[i][j]);
  return sum;
}

int main(int, char** argv) {
  const int n = std::atoi(argv[2]), depth = std::atoi(argv[3]), s = n * depth;
  std::vector<double> data(n + (depth + 1) * (n * n + n)), y(n), z(s), a(s), b(n);
  std::ifstream(argv[1], std::ios::binary).read((char*)data.data(), data.size() * sizeof(double));

  const int buffer = 1 << 22;  // Large enough to keep the tape in memory.
  enableMinMaxUsingAbs();
  trace_on(1, 0, buffer, buffer, buffer, buffer);
  {
    std::vector<adouble> h(n), next(n);
    for (int i = 0; i < n; i++) h[i] <<= data[i];
    for (int layer = 0; layer <= depth; layer++) {
      const double* w = &data[n + layer * (n * n + n)];
      for (int i = 0; i < n; i++) {
        adouble sum = w[n * n + i];
        for (int j = 0; j < n; j++) sum += w[i * n + j] * h[j];
        if (layer < depth) sum = fmax(sum, 0.0);
        next[i] = sum;
      }
      for (int i = 0; i < n; i++) h[i] = next[i];
    }
    for (int i = 0; i < n; i++) h[i] >>= y[i];
  }
  trace_off();

  double **J = myalloc2(n, n), **Y = myalloc2(n, s), **Z = myalloc2(s, n), **L = myalloc2(s, s);
  std::fill(L[0], L[0] + s * s, 0.0);
  std::vector<double> times;
  for (int round = 0; round < 3; round++) {
    const auto start = std::chrono::steady_clock::now();
    abs_normal(1, n, n, s, data.data(), y.data(), z.data(), a.data(), b.data(), J, Y, Z, L);
    times.push_back(std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
  }
  std::sort(times.begin(), times.end());
  std::printf("{\"seconds\": %g, \"magnitudes\": [%.15g, %.15g, %.15g, %.15g]}\n", times[1],
              magnitude(Z, s, n), magnitude(L, s, s), magnitude(J, n, n), magnitude(Y, n, s));
}
