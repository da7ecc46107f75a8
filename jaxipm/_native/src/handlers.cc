// The XLA handlers: they check the shapes they are given, then share the batch among XLA's threads.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <limits>
#include <memory>
#include <new>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#ifdef JAXIPM_X86
#include <cpuid.h>
#endif

#include "job.h"
#include "sparse/pattern.h"
#include "xla/ffi/api/ffi.h"

namespace jaxipm {
namespace {

namespace ffi = xla::ffi;
using Description = ffi::Span<const std::int32_t>;  // Of a pattern. A single number says that there is none.

constexpr Index kMaxEntries = Index{1} << 29;  // In one dimension, so that no matrix's size overflows.
constexpr double kWorthAThread = 2e4;          // Roughly, multiplications in one factorisation of every member.

#ifdef JAXIPM_X86
// The widest vectors that the processor has and the system saves. `__builtin_cpu_supports` would be shorter, but it
// rests on the compiler's runtime library, and under zig's Clang it reports no feature at all.
int widest_bits() {
  const auto has = [](unsigned flags, unsigned wanted) { return (flags & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx, saved;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) return 128;
  __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
  constexpr unsigned kYmmState = 0x6, kZmmState = 0xe6;
  if (!has(saved, kYmmState) || !__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || !has(ebx, bit_AVX2)) return 128;
  return has(saved, kZmmState) && has(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL | bit_AVX512BW) ? 512 : 256;
}
#endif

// JAXIPM_SIMD_BITS caps the width, to test the narrower builds.
const Kernel& choose_kernel() {
#ifdef JAXIPM_X86
  const char* cap = std::getenv("JAXIPM_SIMD_BITS");
  const int bits = std::min(widest_bits(), cap ? std::atoi(cap) : 512);
  if (bits >= 512) return avx512::kKernel;
  if (bits >= 256) return avx2::kKernel;
#endif
  return baseline::kKernel;
}

const Kernel& kernel() {
  static const Kernel& chosen = choose_kernel();
  return chosen;
}

ffi::Error out_of_memory() {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxipm: the kernel could not allocate its working memory");
}

// From four numbers each: the kind, the first row, the size and the exponent.
std::vector<Cone> read_cones(const double* table, Index length, Index n, Index m, bool sparse) {
  std::vector<Cone> cones;
  Index end = 0;
  for (Index k = 0; k < length; k += 4) {
    const auto within = [&](Index at, double low, double high) {
      return low <= table[k + at] && table[k + at] <= high;
    };
    bool right = k + 4 <= length && within(0, 0, Cone::kPower) && within(1, end, m) && within(2, 2, m - table[k + 1]);
    if (right) {
      const Cone cone =
          cones.emplace_back(Cone{Cone::Kind(int(table[k])), Index(table[k + 1]), Index(table[k + 2]), table[k + 3]});
      right =
          cone.kind >= Cone::kExponential ? cone.size == 3 : cone.kind != Cone::kPadded || (sparse && cone.size > 2);
      end = cone.first + cone.size;
      if (cone.kind == Cone::kPadded) right &= (cones.back().variable = --n) > 0;
    }
    if (!right) throw std::invalid_argument("jaxipm: the kernel got a bad list of cones");
  }
  return cones;
}

class Attributes {
 public:
  explicit Attributes(ffi::Dictionary attributes) : attributes_(attributes) {}

  template <class T>
  T get(const char* name) const {
    auto value = attributes_.get<T>(name);
    if (!value.has_value()) throw std::invalid_argument(std::string("jaxipm: the kernel got no ") + name);
    return *value;
  }

 private:
  ffi::Dictionary attributes_;
};

// A job in progress. The last thread to leave reports, so that no thread ever blocks on the pool.
class Work final : public Queue {
 public:
  // Long runs at first, so that memory is read in order; short ones at the end, so that the threads finish together.
  Members next() override {
    const Index groups = std::max<Index>(1, (job.members - next_) / (group_size * threads * 4));
    const Index begin = next_.fetch_add(groups * group_size);
    return {begin, std::min(begin + groups * group_size, job.members)};
  }

  void help() {
    ++helpers_;
    if (const Members first = next(); first.begin < first.end) {
      try {
        kernel().run(job, first, *this);
      } catch (const std::bad_alloc&) {
        failed_ = true;
        next_ = job.members;
      }
    }
    // A thread leaves only once the queue is empty, so one that arrives later touches no buffer.
    if (--helpers_ == 0 && !reported_.exchange(true))
      failed_ ? promise.SetError(out_of_memory()) : promise.SetAvailable();
  }

  Job job = {};
  Index group_size = 1, threads = 1;
  std::vector<Index> shapes;  // What the job's pointers to batch shapes point into.
  std::shared_ptr<const Pattern> pattern;
  ffi::Promise promise;

 private:
  std::atomic<Index> next_{0};
  std::atomic<int> helpers_{0};
  std::atomic<bool> failed_{false}, reported_{false};
};

// Takes the operands and the results in order, and throws unless each has the type and shape it should.
class Reader {
 public:
  Reader(Work& work, ffi::RemainingArgs operands, ffi::RemainingRets results, size_t operand_count, size_t result_count)
      : work_(work), job_(work.job), operands_(operands), results_(results) {
    require(operands.size() == operand_count && results.size() == result_count, "the number of arrays");
    const ffi::AnyBuffer x = result_buffer(0);
    require(x.dimensions().size() > 0, "the result x");
    job_.rank = x.dimensions().size() - 1;
    work.shapes.reserve((1 + operand_count + result_count) * job_.rank);
    job_.batch = keep_batch_shape(x);
    job_.members = 1;
    for (int axis = 0; axis < job_.rank; ++axis) job_.members *= job_.batch[axis];
  }

  void read_problem(Attributes given) {
    const bool lower = given.get<bool>("lower"), upper = given.get<bool>("upper"), floored = given.get<bool>("floored");
    const Index slacks = given.get<Index>("slacks");
    const Description description = given.get<Description>("pattern");
    const auto cones = given.get<ffi::Span<const double>>("cones");
    const Index n = job_.n = length(operand_buffer(1)), p = job_.p = length(operand_buffer(3));
    job_.lower = lower, job_.upper = upper, job_.rounding = given.get<double>("rounding");
    rows_ = length(operand_buffer(5));
    require(n > 0 && n < kMaxEntries && p < kMaxEntries && rows_ < kMaxEntries, "the problem's size");
    job_.m = rows_ - (lower + upper) * n;
    require(job_.m >= 0, "h");
    require(slacks == 0 || (slacks == job_.m && lower && slacks < n), "the slacks");
    job_.slacks = slacks, job_.first_floored = slacks > 0 && !floored ? n - slacks : 0;
    const Index columns = job_.columns = description.size() > 1 ? n : n - slacks;
    require(cones.size() == 0 || slacks == 0, "the slacks");
    job_.cones = read_cones(cones.begin(), cones.size(), n, job_.m, description.size() > 1);
    if (description.size() > 1) {
      work_.pattern = analyse(description.begin(), description.size(), n, p, job_.m, job_.cones, kMaxEntries);
      job_.pattern = work_.pattern.get();
    }
    const auto matrix = [&](const char* name, int block, Index rows, Index width) {
      return job_.pattern ? operand(name, {job_.pattern->given[block]}) : operand(name, {rows, width});
    };
    const Index order = length(operand_buffer(0)) == 0 && slacks == 0 ? 0 : columns;
    job_.Q = matrix("Q", 0, order, order);
    job_.c = operand("c", {n});
    job_.A = matrix("A", 1, p, columns);
    job_.b = operand("b", {p});
    job_.G = matrix("G", 2, job_.m, columns);
    job_.h = rows_operand("h");
    job_.coupling = operand("the slacks", {n - columns});
    job_.holding = operand("the slacks", {n - columns});
  }

  Array operand(const char* name, std::initializer_list<Index> shape) {
    return check(name, operand_buffer(next_operand_++), shape, false);
  }
  Array rows_operand(const char* name) { return operand(name, {rows_}); }
  bool next_operand_is_empty() const { return length(operand_buffer(next_operand_)) == 0; }
  bool next_result_is_empty() const { return length(result_buffer(next_result_)) == 0; }

  Array result(const char* name, std::initializer_list<Index> shape, bool integer = false) {
    const Array array = check(name, result_buffer(next_result_++), shape, integer);
    require(array.complete, name);
    return array;
  }

  PointArrays point_operand(const char* name, bool used = true) {
    return {operand(name, {used * job_.n}), operand(name, {used * job_.p}), operand(name, {used * rows_}),
            operand(name, {used * rows_})};
  }

  PointArrays point_result(const char* name, bool used = true) {
    return {result(name, {used * job_.n}), result(name, {used * job_.p}), result(name, {used * rows_}),
            result(name, {used * rows_})};
  }

 private:
  static void require(bool condition, const char* name) {
    if (!condition)
      throw std::invalid_argument(std::string("jaxipm: the kernel got a wrong shape or type for ") + name);
  }

  static Index length(const ffi::AnyBuffer& buffer) {
    require(buffer.dimensions().size() > 0, "a vector");
    return buffer.dimensions().back();
  }

  ffi::AnyBuffer operand_buffer(size_t index) const {
    auto buffer = operands_.get<ffi::AnyBuffer>(index);
    require(buffer.has_value(), "an operand");
    return *buffer;
  }

  ffi::AnyBuffer result_buffer(size_t index) const {
    auto buffer = results_.get<ffi::AnyBuffer>(index);
    require(buffer.has_value(), "a result");
    return **buffer;
  }

  const Index* keep_batch_shape(const ffi::AnyBuffer& buffer) {
    const Index* kept = work_.shapes.data() + work_.shapes.size();
    for (int axis = 0; axis < job_.rank; ++axis) work_.shapes.push_back(buffer.dimensions()[axis]);
    return kept;
  }

  Array check(const char* name, const ffi::AnyBuffer& buffer, std::initializer_list<Index> shape, bool integer) {
    const auto dimensions = buffer.dimensions();
    const ffi::DataType type = buffer.element_type();
    require(integer ? type == ffi::S32 : type == ffi::F32 || type == ffi::F64, name);
    require(dimensions.size() == job_.rank + shape.size(), name);
    require(std::equal(shape.begin(), shape.end(), dimensions.begin() + job_.rank), name);
    Array array = {buffer.untyped_data(), type == ffi::F64, 1, true, keep_batch_shape(buffer)};
    for (const Index size : shape) array.size *= size;
    for (int axis = 0; axis < job_.rank; ++axis) {
      require(dimensions[axis] == job_.batch[axis] || dimensions[axis] == 1, name);
      array.complete &= dimensions[axis] == job_.batch[axis];
    }
    return array;
  }

  Work& work_;
  Job& job_;
  ffi::RemainingArgs operands_;
  ffi::RemainingRets results_;
  size_t next_operand_ = 0, next_result_ = 0;
  Index rows_ = 0;
};

ffi::Future failure(ffi::Error error) {
  ffi::Promise promise;
  ffi::Future future(promise);
  promise.SetError(std::move(error));
  return future;
}

// Fills a job with `describe`, and runs it on this thread and the pool's others.
template <class Describe>
ffi::Future launch(ffi::ThreadPool pool, Describe describe) {
  std::shared_ptr<Work> work;
  try {
    work = std::make_shared<Work>();
    describe(*work);
  } catch (const std::logic_error& error) {
    return failure(ffi::Error::InvalidArgument(error.what()));
  } catch (const std::bad_alloc&) {
    return failure(out_of_memory());
  }
  const Job& job = work->job;
  ffi::Future future(work->promise);
  work->group_size = kernel().group_size(job);
  const Index groups = (job.members + work->group_size - 1) / work->group_size;
  const double size = job.n + job.m + job.p;
  const double effort = job.members * (1e3 * job.cones.size() + (job.pattern ? job.pattern->work + 10 * size
                                                                             : size * job.columns * job.columns));
  if (effort >= kWorthAThread) work->threads = std::max<Index>(1, std::min<Index>(groups, pool.num_threads()));
  try {
    for (Index i = 1; i < work->threads; ++i) pool.Schedule([work] { work->help(); });
  } catch (const std::bad_alloc&) {  // Fewer threads will do.
  }
  work->help();
  return future;
}

ffi::Future solve(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  ffi::Dictionary named) {
  return launch(pool, [&, given = Attributes(named)](Work& work) {
    Job& job = work.job;
    Reader reader(work, operands, results, 13, 14);
    job.kind = Job::kSolve;
    job.tol = given.get<double>("tol"), job.step_fraction = given.get<double>("step_fraction");
    job.max_iter = std::clamp<Index>(given.get<Index>("max_iter"), 0, std::numeric_limits<std::int32_t>::max() - 1);
    reader.read_problem(given);
    job.target = reader.operand("the smoothing", {!reader.next_operand_is_empty()});
    job.warm = reader.point_operand("the warm start", !reader.next_operand_is_empty());
    job.out = reader.point_result("the solution");
    job.anchor = reader.point_result("the smoothed solution", job.target.size > 0 && !reader.next_result_is_empty());
    for (Array* figure : {&job.objective, &job.primal_residual, &job.dual_residual, &job.gap}) {
      *figure = reader.result("a figure", {});
    }
    job.status = reader.result("the status", {}, true);
    job.iterations = reader.result("the iterations", {}, true);
  });
}

ffi::Future solve_newton(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                         ffi::Dictionary named) {
  return launch(pool, [&, given = Attributes(named)](Work& work) {
    Job& job = work.job;
    Reader reader(work, operands, results, 14, 4);
    job.kind = Job::kNewton;
    job.transposed = given.get<bool>("transposed");
    reader.read_problem(given);
    job.z = reader.rows_operand("z");
    job.s = reader.rows_operand("s");
    job.rhs = reader.point_operand("the right side");
    job.out = reader.point_result("the step");
  });
}

ffi::Error probe(ffi::ResultBufferR0<ffi::S32> bits) {
  *bits->typed_data() = kernel().bits;
  return ffi::Error::Success();
}

auto binding() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs(); }

}  // namespace
}  // namespace jaxipm

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmSolve, jaxipm::solve, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmKkt, jaxipm::solve_newton, jaxipm::binding());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmProbe, jaxipm::probe,
                              xla::ffi::Ffi::Bind().Ret<xla::ffi::BufferR0<xla::ffi::S32>>());
extern "C" int JaxipmApiVersion() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }

// Orders and analyses a pattern ahead of its solves. Returns the work of a factorisation, or infinity if it would have
// more than `most` entries, or NaN if it cannot be analysed.
extern "C" double JaxipmAnalyse(std::int32_t* description, std::int64_t length, std::int64_t n, std::int64_t p,
                                std::int64_t m, const double* table, std::int64_t table_length, std::int64_t most) {
  try {
    const auto cones = jaxipm::read_cones(table, table_length, n, m, true);
    jaxipm::choose_order(description, length, n, p, m, cones, most);
    return jaxipm::analyse(description, length, n, p, m, cones, most)->work;
  } catch (const std::length_error&) {
    return std::numeric_limits<double>::infinity();
  } catch (const std::exception&) {
    return std::numeric_limits<double>::quiet_NaN();
  }
}
#pragma GCC visibility pop
