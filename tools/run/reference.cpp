#include "tools/run/reference.h"

#include <algorithm>
#include <numeric>
#include <sstream>

extern "C" {
void dgemm_(const char*, const char*, const int*, const int*, const int*, const double*, const double*,
            const int*, const double*, const int*, const double*, double*, const int*, size_t, size_t);
void dsyevd_(const char*, const char*, const int*, double*, const int*, double*, double*, const int*, int*,
             const int*, int*, size_t, size_t);
}

namespace canzona::run {
namespace {

template <class Entry>
Dense build(int64_t rows, int64_t cols, const Entry& entry) {
  Dense result(rows, cols);
  for (int64_t i = 0; i < rows; ++i) {
    for (int64_t j = 0; j < cols; ++j) result(i, j) = entry(i, j);
  }
  return result;
}

Dense transpose(const Dense& a) {
  return build(a.cols, a.rows, [&](auto i, auto j) { return a(j, i); });
}
Dense identity(int64_t n) {
  return build(n, n, [](auto i, auto j) { return i == j ? 1 : 0; });
}
Dense operator*(double x, const Dense& a) {
  return build(a.rows, a.cols, [&](auto i, auto j) { return x * a(i, j); });
}
Dense operator+(const Dense& a, const Dense& b) {
  return build(a.rows, a.cols, [&](auto i, auto j) { return a(i, j) + b(i, j); });
}
Dense squares(const Dense& a) {
  return build(a.rows, a.cols, [&](auto i, auto j) { return a(i, j) * a(i, j); });
}
Dense adam_ratio(const Dense& m, const Dense& v, double eps) {
  return build(m.rows, m.cols, [&](auto i, auto j) { return m(i, j) / (std::sqrt(v(i, j)) + eps); });
}
double norm(const Dense& a) {
  return std::sqrt(std::inner_product(a.values.begin(), a.values.end(), a.values.begin(), 0.0));
}

Dense operator*(const Dense& a, const Dense& b) {
  Dense c(a.rows, b.cols);
  const int m = static_cast<int>(b.cols), n = static_cast<int>(a.rows), k = static_cast<int>(a.cols);
  const double one = 1, zero = 0;
  dgemm_("N", "N", &m, &n, &k, &one, b.values.data(), &m, a.values.data(), &k, &zero, c.values.data(), &m, 1,
         1);
  return c;
}

/// Ascending eigenvalues, and eigenvectors as columns.
std::pair<std::vector<double>, Dense> eigen(Dense a) {
  const int n = static_cast<int>(a.rows), length = 2 * n * n + 100 * n, indices = 3 + 5 * n;
  std::vector<double> values(n), work(length);
  std::vector<int> integers(indices);
  int info = 0;
  dsyevd_("V", "U", &n, a.values.data(), &n, values.data(), work.data(), &length, integers.data(), &indices,
          &info, 1, 1);
  if (info != 0) fail(Fault::kDevice, "the reference's eigensolver failed");
  return {values, transpose(a)};
}

/// The Q of a QR factorisation, by Gram-Schmidt run twice.
Dense orthonormal_columns(const Dense& a) {
  Dense q = transpose(a);
  const int64_t n = q.cols;
  for (int64_t i = 0; i < n; ++i) {
    double* v = &q(i, 0);
    for (int64_t k = 0; k < 2 * i; ++k) {
      const double* u = &q(k % i, 0);
      const double along = std::inner_product(u, u + n, v, 0.0);
      for (int64_t j = 0; j < n; ++j) v[j] -= along * u[j];
    }
    const double length = std::sqrt(std::inner_product(v, v + n, v, 0.0));
    for (int64_t j = 0; j < n; ++j) v[j] /= length;
  }
  return transpose(q);
}

using Triple = std::array<double, 3>;

Triple coefficients(std::string text, int iteration) {
  if (text == "simple") return {3.4445, -4.7750, 2.0315};
  if (text == "deepseek_v4") return iteration < 8 ? Triple{3.4445, -4.7750, 2.0315} : Triple{2, -1.5, 0.5};
  const std::vector<Triple> quintic{{4.0848, -6.8946, 2.9270},
                                    {3.9505, -6.3029, 2.6377},
                                    {3.7418, -5.5913, 2.3037},
                                    {2.8769, -3.1427, 1.2046},
                                    {2.8366, -3.0525, 1.2012}};
  if (text == "quintic") return quintic[iteration % 5];
  std::vector<Triple> list{{8.2051, -22.9019, 16.4607}, {4.0664, -2.8612, 0.5184}, {3.9096, -2.8234, 0.5250},
                           {3.2856, -2.4153, 0.4853},   {2.2779, -1.6198, 0.3985}, {1.8726, -1.2307, 0.3585},
                           {1.8564, -1.2132, 0.3568},   {1.8750, -1.2500, 0.3750}};
  if (text != "polar_express") {
    std::ranges::replace_if(text, [](char c) { return c == ',' || c == ';'; }, ' ');
    std::istringstream numbers(text);
    list.clear();
    for (Triple triple{}; numbers >> triple[0] >> triple[1] >> triple[2];) list.push_back(triple);
  }
  return list.at(std::min<size_t>(iteration, list.size() - 1));
}

/// NorMuon, on rows. `mean_squares` is a column.
Dense normalize_rows(const Settings& s, const Dense& o, Dense& mean_squares) {
  const double beta2 = number_of(s, "normalize_beta2");
  const Dense averaging = build(o.cols, 1, [&](auto, auto) { return 1.0 / static_cast<double>(o.cols); });
  mean_squares = beta2 * mean_squares + (1 - beta2) * (squares(o) * averaging);
  const Dense p = build(o.rows, o.cols, [&](auto i, auto j) {
    return o(i, j) / (std::sqrt(mean_squares(i, 0)) + number_of(s, "normalize_eps"));
  });
  return (norm(o) / norm(p)) * p;
}

Dense descend(const Settings& s, const Dense& w, const Dense& u, double lr, double radius) {
  const std::string& mode = word_of(s, "weight_decay_mode");
  if (mode == "hyperball") {
    const Dense moved = w + (-lr * radius / norm(u)) * u;
    return radius == 0 ? w : (radius / norm(moved)) * moved;
  }
  return build(w.rows, w.cols, [&](auto i, auto j) {
    const bool decays = mode == "plain" || u(i, j) * w(i, j) >= 0;
    return w(i, j) - lr * (u(i, j) + (decays ? number_of(s, "weight_decay") * w(i, j) : 0));
  });
}

void muon(const Settings& s, const Training& training, Dense& w) {
  const double mu = number_of(s, "momentum");
  const auto m = static_cast<double>(w.rows), n = static_cast<double>(w.cols);
  const std::map<std::string, double> scales{{"original", std::sqrt(std::max(1.0, m / n))},
                                             {"match_rms_adamw", 0.2 * std::sqrt(std::max(m, n))},
                                             {"spectral", std::sqrt(std::max(m, n))},
                                             {"unit_rms_norm", std::sqrt(m / n)},
                                             {"none", 1}};
  const double radius = norm(w);
  const bool by_columns = n > m && word_of(s, "normalize_axis") == "longer";
  Dense momentum(w.rows, w.cols), mean_squares(by_columns ? w.cols : w.rows, 1), second = momentum;
  for (int64_t step = 1; step <= training.steps; ++step) {
    const Dense g = training.gradient(step);
    momentum = mu * momentum + (1 - mu) * g;
    Dense x = number_of(s, "nesterov") != 0 ? (1 - mu) * g + mu * momentum : momentum;
    x = (1 / norm(x)) * (m > n ? transpose(x) : x);
    for (int i = 0; i < number_of(s, "ns_steps"); ++i) {
      const auto [a, b, c] = coefficients(word_of(s, "coefficients"), i);
      const Dense gram = x * transpose(x);
      x = a * x + (b * gram + c * (gram * gram)) * x;
    }
    if (m > n) x = transpose(x);
    if (number_of(s, "normalize_rows") != 0)
      x = by_columns ? transpose(normalize_rows(s, transpose(x), mean_squares))
                     : normalize_rows(s, x, mean_squares);
    if (number_of(s, "normalize_elements") != 0) {
      second = number_of(s, "normalize_beta2") * second + (1 - number_of(s, "normalize_beta2")) * squares(x);
      x = adam_ratio(x, second, number_of(s, "normalize_eps"));
    }
    w = descend(s, w, (number_of(s, "extra_scale") * scales.at(word_of(s, "scale"))) * x, training.lr(step),
                radius);
  }
}

Dense inverse_fourth_root(const Settings& s, const Dense& factor) {
  const double eps = std::max(number_of(s, "eps"), word_of(s, "root") == "newton" ? 1e-6 * norm(factor) : 0);
  const auto found = eigen(factor);
  const Dense& q = found.second;
  return build(
             q.rows, q.cols,
             [&](auto i, auto j) { return q(i, j) * std::pow(std::max(found.first[j], 0.0) + eps, -0.25); }) *
         transpose(q);
}

void shampoo_tile(const Settings& s, const Training& training, Dense& w) {
  const double beta1 = number_of(s, "beta1"), beta2 = number_of(s, "beta2");
  const std::string& grafting = word_of(s, "grafting");
  const auto frequency = static_cast<int64_t>(number_of(s, "precondition_frequency"));
  const auto start = number_of(s, "start_preconditioning_step") > 0
                         ? static_cast<int64_t>(number_of(s, "start_preconditioning_step"))
                         : frequency;
  const double beta3 = number_of(s, "grafting_beta2") >= 0 ? number_of(s, "grafting_beta2")
                                                           : (grafting == "adam" ? 0.999 : 0.99);
  Dense momentum(w.rows, w.cols), second(w.rows, w.cols), left(w.rows, w.rows), right(w.cols, w.cols);
  Dense left_root = identity(w.rows), right_root = identity(w.cols);
  for (int64_t step = 1; step <= training.steps; ++step) {
    const auto unbiased = [&](double beta) {
      return number_of(s, "bias_correction") != 0 && beta < 1 ? 1 / (1 - std::pow(beta, step)) : 1;
    };
    const Dense g = training.gradient(step);
    left = beta2 * left + (beta2 < 1 ? 1 - beta2 : 1) * (g * transpose(g));
    right = beta2 * right + (beta2 < 1 ? 1 - beta2 : 1) * (transpose(g) * g);
    if (step == start || (step > start && step % frequency == 0)) {
      left_root = inverse_fourth_root(s, unbiased(beta2) * left);
      right_root = inverse_fourth_root(s, unbiased(beta2) * right);
    }
    momentum = beta1 * momentum + (1 - beta1) * g;
    second = grafting == "adagrad" ? second + squares(g) : beta3 * second + (1 - beta3) * squares(g);
    const Dense m = unbiased(beta1) * momentum;
    Dense direction = left_root * m * right_root;
    if (grafting != "none") {
      const Dense graft =
          grafting == "sgd"
              ? m
              : adam_ratio(m, (grafting == "adam" ? 1 / (1 - std::pow(beta3, step)) : 1) * second,
                           number_of(s, "grafting_eps"));
      direction = step < start ? graft : (norm(graft) / norm(direction)) * direction;
    }
    w = w + -training.lr(step) * (direction + number_of(s, "weight_decay") * w);
  }
}

void shampoo(const Settings& s, const Training& training, Dense& w) {
  const auto limit = static_cast<int64_t>(number_of(s, "max_preconditioner_dim"));
  const int64_t side = limit > 0 ? limit : w.rows + w.cols;
  for (int64_t top = 0; top < w.rows; top += side) {
    for (int64_t left = 0; left < w.cols; left += side) {
      const auto cut = [&](const Dense& whole) {
        return build(std::min(side, w.rows - top), std::min(side, w.cols - left),
                     [&](auto i, auto j) { return whole(top + i, left + j); });
      };
      Dense tile = cut(w);
      shampoo_tile(
          s, {training.steps, [&](int64_t step) { return cut(training.gradient(step)); }, training.lr}, tile);
      for (int64_t i = 0; i < tile.rows; ++i) std::copy_n(&tile(i, 0), tile.cols, &w(top + i, left));
    }
  }
}

/// One side of SOAP. It acts on rows, so the other side is given transposes.
struct SoapSide {
  bool rotated;
  Dense factor, basis;

  SoapSide(int64_t n, double limit)
      : rotated(limit == 0 || static_cast<double>(n) <= limit),
        factor(rotated ? n : 0, rotated ? n : 0),
        basis(factor) {}
  Dense turn(const Dense& x, bool back) const { return rotated ? (back ? basis : transpose(basis)) * x : x; }

  void observe(const Dense& g, double beta, bool first) {
    if (!rotated) return;
    factor = beta * factor + (1 - beta) * (g * transpose(g));
    if (!first) return;
    const Dense ascending = eigen(factor).second;
    basis = build(g.rows, g.rows, [&](auto i, auto j) { return ascending(i, g.rows - 1 - j); });
  }

  /// For KL-SOAP: `g` in this side's basis, with unit variance in all.
  Dense whiten(const Dense& g, double eps, bool first) const {
    const auto n = static_cast<double>(g.rows);
    if (!rotated || first) return (1 / std::sqrt(rotated ? n * eps : n)) * g;
    const Dense estimates = transpose(basis) * factor * basis, turned = turn(g, false);
    return build(g.rows, g.cols, [&](auto i, auto j) {
      return turned(i, j) / std::sqrt(n * std::max(estimates(i, i), eps));
    });
  }

  Dense refresh(const Dense& second, bool& unique) {
    if (!rotated) return second;
    const Dense power = factor * basis;
    const Dense estimates = transpose(basis) * power;
    std::vector<int64_t> order(basis.rows);
    std::iota(order.begin(), order.end(), 0);
    std::ranges::stable_sort(order, std::greater(), [&](int64_t i) { return estimates(i, i); });
    for (size_t i = 1; i < order.size(); ++i)
      unique &= estimates(order[i], order[i]) < (1 - 3e-6) * estimates(order[i - 1], order[i - 1]);
    basis = orthonormal_columns(
        build(power.rows, power.cols, [&](auto i, auto j) { return power(i, order[j]); }));
    return build(second.rows, second.cols, [&](auto i, auto j) { return second(order[i], j); });
  }
};

bool soap(const Settings& s, const Training& training, Dense& w) {
  const double beta1 = number_of(s, "beta1"), beta2 = number_of(s, "beta2");
  const double beta3 = number_of(s, "shampoo_beta") >= 0 ? number_of(s, "shampoo_beta") : beta2;
  SoapSide left(w.rows, number_of(s, "max_preconditioner_dim")),
      right(w.cols, number_of(s, "max_preconditioner_dim"));
  const auto turn = [&](const Dense& x, bool back) {
    return transpose(right.turn(transpose(left.turn(x, back)), back));
  };
  Dense momentum(w.rows, w.cols), second(w.rows, w.cols);  // the momentum is kept unrotated
  bool unique = true;
  const auto frequency = static_cast<int64_t>(number_of(s, "precondition_frequency"));
  for (int64_t step = 1; word_of(s, "variant") == "kl"; ++step) {
    if (step > training.steps) return unique;
    const auto bias = [&](double beta) {
      return number_of(s, "bias_correction") != 0 ? 1 - std::pow(beta, step) : 1;
    };
    const Dense g = training.gradient(step);
    const Dense for_left = transpose(right.whiten(transpose(g), number_of(s, "eps"), step == 1));
    right.observe(transpose(left.whiten(g, number_of(s, "eps"), step == 1)), 1 - (1 - beta3) / bias(beta3),
                  step == 1);
    left.observe(for_left, 1 - (1 - beta3) / bias(beta3), step == 1);
    if (step > 1 && step % frequency == 0)
      second = transpose(right.refresh(transpose(left.refresh(second, unique)), unique));
    momentum = beta1 * momentum + (1 - beta1) * g;
    second = beta2 * second + (1 - beta2) * squares(turn(g, false));
    const Dense ratio = adam_ratio((1 / bias(beta1)) * turn(momentum, false), (1 / bias(beta2)) * second,
                                   number_of(s, "eps"));
    w = w + -training.lr(step) * (turn(ratio, true) + number_of(s, "weight_decay") * w);
  }
  for (int64_t step = 0; step < training.steps; ++step) {
    const Dense g = training.gradient(step + 1);
    if (step > 0) {
      momentum = beta1 * momentum + (1 - beta1) * g;
      second = beta2 * second + (1 - beta2) * squares(turn(g, false));
      const double lr = training.lr(step + 1);
      const double bias = number_of(s, "bias_correction") != 0
                              ? std::sqrt(1 - std::pow(beta2, step)) / (1 - std::pow(beta1, step))
                              : 1;
      w = (1 - lr * number_of(s, "weight_decay")) *
          (w + (-lr * bias) * turn(adam_ratio(turn(momentum, false), second, number_of(s, "eps")), true));
    }
    left.observe(g, beta3, step == 0);
    right.observe(transpose(g), beta3, step == 0);
    if (step > 0 && step + 1 < training.steps && step % frequency == 0) {
      second = transpose(right.refresh(transpose(left.refresh(second, unique)), unique));
    }
  }
  return unique;
}

}  // namespace

bool train_matrix(const std::string& optimizer, const Settings& settings, const Training& training,
                  Dense& weights) {
  if (optimizer == "soap") return soap(settings, training, weights);
  (optimizer == "muon" ? muon : shampoo)(settings, training, weights);
  return true;
}

ReferenceAdamW::ReferenceAdamW(const Settings& settings, int64_t steps,
                               const std::function<double(int64_t)>& lr)
    : beta1_(number_of(settings, "beta1")),
      beta2_(number_of(settings, "beta2")),
      eps_(number_of(settings, "eps")),
      decay_(number_of(settings, "weight_decay")),
      lion_(word_of(settings, "rule") == "lion") {
  for (int64_t step = 1; step <= steps; ++step)
    steps_.push_back({lr(step), 1 - std::pow(beta1_, step), 1 - std::pow(beta2_, step)});
}

}  // namespace canzona::run
