#include "runtime/cpu/cpu_gemm.h"

#include <omp.h>

#include <algorithm>
#include <array>
#include <dnnl.hpp>
#include <map>
#include <vector>

#include "runtime/cpu/cpu_kernels.h"
#include "runtime/cpu/lapack.h"
#include "schemas/support/error.h"
#include "schemas/support/numbers.h"

namespace canzona {
namespace {

constexpr int64_t kPanelDepth = 128;
constexpr int64_t kPanelWidth = 1024;
constexpr int64_t kLeastSharedProducts = 1 << 18;  // multiplications that outweigh waking the threads
constexpr int64_t kPanelFloats = 2 * kPanelDepth * (kPanelWidth + 32);

Gemm one_of(Gemm gemm, int64_t index) {
  for (View* view : {&gemm.a, &gemm.b, &gemm.c}) {
    view->data = view->row(index, 0);
    view->batch = 1;
  }
  return gemm;
}

bool is_small(const View& c) {
  return std::max(c.rows, c.cols) <= kPanelWidth && c.rows * c.cols < kPanelWidth * kPanelWidth;
}

/// Part `index` of `parts` along the result's longer side. The last ones may be empty.
Gemm strip_of(const Gemm& g, int index, int parts) {
  const int64_t side = std::max(g.c.rows, g.c.cols);
  const int64_t length = round_up(ceil_div(side, parts), 32);
  const int64_t begin = std::min(side, index * length);
  const int64_t size = std::min(length, side - begin);
  const int64_t depth = g.a.width();
  if (side == g.c.rows)
    return {g.a.block(begin, 0, size, depth), g.b, g.c.block(begin, 0, size, g.c.cols), g.alpha, g.beta};
  return {g.a, g.b.block(0, begin, depth, size), g.c.block(0, begin, g.c.rows, size), g.alpha, g.beta};
}

/// oneDNN does not pack the operands of a small product. If it then walks one down rows that are a power of
/// two apart, they all fall into the same cache sets, and it runs at half speed. Those are copied to a wider
/// stride. Summing in panels also takes a third off Newton-Schulz's error, for a few percent of the speed.
bool sgemm(const Gemm& g, float* panels) {
  if (g.c.rows == 0 || g.c.cols == 0) return true;
  const bool small = is_small(g.c);
  const bool copy_a = small && g.a.transposed && g.a.stride % 256 == 0;
  const bool copy_b = small && !g.b.transposed && g.b.stride % 256 == 0;
  const auto copied = [](View m, float* panel) {
    const int64_t stride = round_up(m.cols, 32) + 16;
    for (int64_t row = 0; row < m.rows; ++row) std::copy_n(m.floats(row), m.cols, panel + row * stride);
    m.data.address = panel;
    m.stride = stride;
    return m;
  };
  const int64_t depth = g.a.width();
  const int64_t step = small ? kPanelDepth : depth;
  for (int64_t k = 0; k < depth; k += step) {
    View a = g.a.block(0, k, g.c.rows, std::min(step, depth - k));
    View b = g.b.block(k, 0, a.width(), g.c.cols);
    if (copy_a) a = copied(a, panels);
    if (copy_b) b = copied(b, panels + kPanelFloats / 2);
    if (dnnl_sgemm(a.transposed ? 'T' : 'N', b.transposed ? 'T' : 'N', g.c.rows, g.c.cols, a.width(), g.alpha,
                   a.floats(), a.stride, b.floats(), b.stride, k == 0 ? g.beta : 1, g.c.floats(),
                   g.c.stride) != dnnl_success) {
      return false;
    }
  }
  return true;
}

/// A BLAS is column-major, so ask it for c^T = b^T a^T. Returns false if there is none, or its sizes are too
/// narrow.
bool blas_sgemm(canzona_sgemm blas, const Gemm& g) {
  const std::array sizes{g.c.cols, g.c.rows, g.a.width(), g.b.stride, g.a.stride, g.c.stride};
  if (blas == nullptr || std::ranges::min(sizes) == 0 || std::ranges::max(sizes) > INT32_MAX) return false;
  std::array<int, 6> n{};
  std::ranges::copy(sizes, n.begin());
  blas(g.b.transposed ? "T" : "N", g.a.transposed ? "T" : "N", &n[0], &n[1], &n[2], &g.alpha, g.b.floats(),
       &n[3], g.a.floats(), &n[4], &g.beta, g.c.floats(), &n[5], 1, 1);
  return true;
}

dnnl::memory::desc layout_of(const View& m) {
  const auto type =
      m.data.type == Scalar::kFp32 ? dnnl::memory::data_type::f32 : dnnl::memory::data_type::bf16;
  return {{m.height(), m.width()},
          type,
          m.transposed ? dnnl::memory::dims{1, m.stride} : dnnl::memory::dims{m.stride, 1}};
}

}  // namespace

/// 16-bit products. They go to fp32 and are rounded by a kernel of ours, so a primitive depends on shapes
/// and threads alone.
class CpuGemm::Primitives {
 public:
  void run(const Gemm& gemm) {
    const bool native = gemm.a.data.type == Scalar::kBf16 && has_bf16();
    const View a = native ? gemm.a : widened(gemm.a, buffers_[0]);
    const View b = native ? gemm.b : widened(gemm.b, buffers_[1]);
    const View product = fp32_like(gemm.c, buffers_[2]);
    const auto memory = [&](const View& m) { return dnnl::memory(layout_of(m), engine_, m.data.address); };
    primitive(a, b, product)
        .execute(stream_,
                 {{DNNL_ARG_SRC, memory(a)}, {DNNL_ARG_WEIGHTS, memory(b)}, {DNNL_ARG_DST, memory(product)}});
    stream_.wait();
    run_on_cpu(Combine{product, gemm.c, gemm.alpha, gemm.beta});
  }

  int64_t bytes() const {
    return 4 * static_cast<int64_t>(buffers_[0].size() + buffers_[1].size() + buffers_[2].size());
  }

 private:
  static View fp32_like(const View& m, std::vector<float>& buffer) {
    if (std::ssize(buffer) < m.rows * m.cols) buffer = std::vector<float>(m.rows * m.cols);
    const View dense = View::dense({buffer.data()}, m.rows, m.cols);
    return m.transposed ? dense.t() : dense;
  }

  static View widened(const View& m, std::vector<float>& buffer) {
    const View wide = fp32_like(m, buffer);
    run_on_cpu(Combine{m, wide});
    return wide;
  }

  const dnnl::matmul& primitive(const View& a, const View& b, const View& c) {
    const std::array<int64_t, 9> key{c.rows,
                                     c.cols,
                                     a.width(),
                                     a.stride,
                                     b.stride,
                                     a.transposed,
                                     b.transposed,
                                     bytes_of(a.data.type),
                                     omp_get_max_threads()};
    auto found = cache_.find(key);
    if (found == cache_.end()) {
#if DNNL_VERSION_MAJOR >= 3
      const dnnl::matmul::primitive_desc chosen(engine_, layout_of(a), layout_of(b), layout_of(c));
#else
      const dnnl::matmul::primitive_desc chosen({layout_of(a), layout_of(b), layout_of(c)}, engine_);
#endif
      found = cache_.emplace(key, chosen).first;
    }
    return found->second;
  }

  dnnl::engine engine_{dnnl::engine::kind::cpu, 0};
  dnnl::stream stream_{engine_};
  std::map<std::array<int64_t, 9>, dnnl::matmul> cache_;
  std::array<std::vector<float>, 3> buffers_;
};

CpuGemm::CpuGemm() = default;
CpuGemm::~CpuGemm() = default;

bool CpuGemm::has_bf16() {
  // Each instruction set's value has the bits of those that it includes.
  constexpr auto kNeeded = static_cast<unsigned>(dnnl_cpu_isa_avx512_core_bf16);
#ifdef __x86_64__
  return (static_cast<unsigned>(dnnl_get_effective_cpu_isa()) & kNeeded) == kNeeded;
#else
  return kNeeded == 0;
#endif
}

void CpuGemm::use(canzona_sgemm blas) {
  blas_ = blas;
#ifndef __x86_64__
  if (blas_ == nullptr) blas_ = sgemm_;
#endif
}

std::string CpuGemm::describe() const {
  const dnnl_version_t* version = dnnl_version();
  return fmt::format("oneDNN {}.{}.{}{}", version->major, version->minor, version->patch,
                     blas_ != nullptr ? ", fp32 products by a BLAS" : "");
}

/// Whole products on each thread are faster than each product on all threads. Of those left over, small ones
/// take a strip on each thread, since oneDNN's threads would meet after each panel.
void CpuGemm::run_fp32(const Gemm& gemm) {
  const int threads = omp_get_max_threads();
  while (count_of(panels_) < threads)
    panels_.push_back(std::make_unique_for_overwrite<float[]>(kPanelFloats));
  const auto multiply = [&](const Gemm& g, int thread) {
    return blas_sgemm(blas_, g) || sgemm(g, panels_[thread].get());
  };
  const bool in_strips =
      is_small(gemm.c) && gemm.c.rows * gemm.c.cols * gemm.a.width() >= kLeastSharedProducts;
  const int64_t whole = gemm.c.batch / threads * threads;
  const int64_t pieces = whole + (in_strips ? (gemm.c.batch - whole) * threads : 0);
  bool failed = false;
#pragma omp parallel for schedule(static, 1) reduction(|| : failed) if (threads > 1 && pieces > 0)
  for (int64_t i = 0; i < pieces; ++i) {
    const Gemm piece = i < whole ? one_of(gemm, i)
                                 : strip_of(one_of(gemm, whole + (i - whole) / threads),
                                            static_cast<int>(i % threads), threads);
    failed = !multiply(piece, omp_get_thread_num()) || failed;
  }
  for (int64_t i = whole; i < gemm.c.batch && !in_strips; ++i)
    failed = !multiply(one_of(gemm, i), 0) || failed;
  if (failed)
    fail(Fault::kDevice, "oneDNN failed on a {} x {} x {} product", gemm.c.rows, gemm.c.cols, gemm.a.width());
}

void CpuGemm::run(const Gemm& gemm) {
  if (gemm.c.data.type == Scalar::kFp32) return run_fp32(gemm);
  try {
    if (!primitives_) primitives_ = std::make_unique<Primitives>();
    for (int64_t i = 0; i < gemm.c.batch; ++i) primitives_->run(one_of(gemm, i));
  } catch (const dnnl::error& error) {
    fail(Fault::kDevice, "oneDNN failed on a {} x {} x {} product: {} (status {})", gemm.c.rows, gemm.c.cols,
         gemm.a.width(), error.what(), static_cast<int>(error.status));
  }
}

void CpuGemm::free_workspace() {
  primitives_.reset();
  panels_.clear();
}

int64_t CpuGemm::workspace_bytes() const {
  return std::ssize(panels_) * 4 * kPanelFloats + (primitives_ ? primitives_->bytes() : 0);
}

}  // namespace canzona
