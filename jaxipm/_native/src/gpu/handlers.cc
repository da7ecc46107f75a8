// The XLA handlers of a GPU, and of the emulator. Python loads each program beforehand, so that a handler only
// launches: it neither allocates on the device nor waits, and can be part of a CUDA graph. Its last result is its
// workspace.
#include <map>
#include <mutex>
#include <tuple>

#include "from_xla.h"
#include "gpu/driver.h"
#include "gpu/emulator.h"
#include "messages.h"

namespace jaxipm {
namespace {

static_assert(sizeof(Job) + sizeof(warp::Memory) <= 4096, "A launch's parameters must fit in 4 KB.");

constexpr Index kSchedulers = 4;           // In a multiprocessor. Each needs a warp of its own.
constexpr Index kReservedBytes = 1 << 10;  // Of shared memory, by the driver for each block.

#define JAXIPM_CUDA(call, ...) check(driver, driver.call(__VA_ARGS__), #call)

void check(const cuda::Driver& driver, cuda::Result result, const char* call) {
  if (result == 0) return;
  const char* text = nullptr;
  if (driver.cuGetErrorString(result, &text) != 0 || !text) text = "an unknown error";
  throw std::runtime_error(std::string("jaxipm: ") + call + " failed with " + std::to_string(result) + ": " + text);
}

template <class Body>
void in_context(const cuda::Driver& driver, cuda::Handle context, Body body) {
  JAXIPM_CUDA(cuCtxPushCurrent_v2, context);
  try {
    body();
  } catch (...) {
    driver.cuCtxPopCurrent_v2(&context);  // The first error is the one to report.
    throw;
  }
  JAXIPM_CUDA(cuCtxPopCurrent_v2, &context);
}

struct Program {
  cuda::Handle context, function;
  warp::Needs needs;
  int processors, most_shared_bytes;

  // All that a problem wants, unless that would leave schedulers idle while other problems wait. What is made first,
  // which is what is used most, then gets the shared memory.
  Index shared_bytes(Index members) const {
    const Index sharers = std::min(kSchedulers, (members + processors - 1) / processors);
    return std::min(needs.usual, (most_shared_bytes + kReservedBytes) / sharers - kReservedBytes);
  }
};

// They are never unloaded, since compiled code may call them at any time.
class Programs {
 public:
  void add(const cuda::Driver& driver, int ordinal, const Sizes& sizes, Program program) {
    const std::lock_guard lock(mutex_);
    known_[key(driver, ordinal, sizes)] = program;
  }

  Program find(const cuda::Driver& driver, int ordinal, const Sizes& sizes) {
    const std::lock_guard lock(mutex_);
    const auto found = known_.find(key(driver, ordinal, sizes));
    if (found != known_.end()) return found->second;
    throw std::runtime_error(
        "jaxipm: the GPU kernel is not loaded for this shape and device. It is loaded when a function is traced, so "
        "it cannot be used from a program that another process exported or serialised");
  }

 private:
  using Key = std::tuple<const cuda::Driver*, int, std::string>;
  static Key key(const cuda::Driver& driver, int ordinal, const Sizes& sizes) {
    return {&driver, ordinal, std::string(reinterpret_cast<const char*>(&sizes), sizeof(Sizes))};
  }

  std::mutex mutex_;
  std::map<Key, Program> known_;
};
Programs& programs = *new Programs;

void load(const cuda::Driver& driver, int ordinal, const Sizes& sizes, warp::Needs needs, const void* image) {
  Program program = {nullptr, nullptr, needs};
  int device;
  JAXIPM_CUDA(cuInit, 0);
  JAXIPM_CUDA(cuDeviceGet, &device, ordinal);
  JAXIPM_CUDA(cuDeviceGetAttribute, &program.processors, cuda::kMultiprocessors, device);
  JAXIPM_CUDA(cuDeviceGetAttribute, &program.most_shared_bytes, cuda::kMostSharedBytesOfBlock, device);
  JAXIPM_CUDA(cuDevicePrimaryCtxRetain, &program.context, device);  // The one that XLA uses.
  in_context(driver, program.context, [&] {
    cuda::Handle module;
    JAXIPM_CUDA(cuModuleLoadData, &module, image);
    JAXIPM_CUDA(cuModuleGetFunction, &program.function, module, "jaxipm_run");
    JAXIPM_CUDA(cuFuncSetAttribute, program.function, cuda::kMostDynamicSharedBytes, program.shared_bytes(1));
  });
  programs.add(driver, ordinal, sizes, program);
}

void launch(const cuda::Driver& driver, int ordinal, cuda::Handle stream, Arguments arguments) {
  if (arguments.results.empty() || arguments.results.back().type != Buffer::kInt32 ||
      arguments.results.back().rank != 1)
    throw std::invalid_argument("jaxipm: the kernel got a wrong shape or type for its workspace");
  const Buffer workspace = arguments.results.back();
  arguments.results.pop_back();
  OwnedJob owned;
  Reader(owned, arguments).read();
  Job& job = owned.job;
  if (job.pattern || !job.cones.empty()) throw std::invalid_argument("jaxipm: the GPU kernel takes only dense QPs");
  if (job.members == 0) return;

  const Program program = programs.find(driver, ordinal, job);
  warp::Memory memory = {static_cast<char*>(workspace.data), program.needs.usual + program.needs.rare,
                         program.shared_bytes(job.members)};
  const Index room = workspace.dimensions[0] * sizeof(std::int32_t) / memory.bytes;
  if (room == 0) throw std::invalid_argument("jaxipm: the kernel got too small a workspace");
  in_context(driver, program.context, [&] {
    int each;
    JAXIPM_CUDA(cuOccupancyMaxActiveBlocksPerMultiprocessor, &each, program.function, warp::kLanes,
                memory.shared_bytes);
    const Index blocks = std::min({job.members, room, std::max<Index>(1, each) * program.processors});
    void* parameters[] = {&job, &memory};
    JAXIPM_CUDA(cuLaunchKernel, program.function, blocks, 1, 1, warp::kLanes, 1, 1, memory.shared_bytes, stream,
                parameters, nullptr);
  });
}

template <Sizes::Task Task, const cuda::Driver& (*Driver)()>
ffi::Error handle(cuda::Handle stream, std::int32_t ordinal, ffi::RemainingArgs operands, ffi::RemainingRets results,
                  ffi::Dictionary named) {
  const char* const message =
      message_from([&] { launch(Driver(), ordinal, stream, from_xla(Task, operands, results, named)); });
  return message ? ffi::Error::Internal(message) : ffi::Error::Success();
}

template <Sizes::Task Task>
ffi::Error emulate(ffi::RemainingArgs operands, ffi::RemainingRets results, ffi::Dictionary named) {
  return handle<Task, cuda::emulated>(nullptr, 0, operands, results, named);
}

auto on_gpu() {
  return ffi::Ffi::Bind()
      .Ctx<ffi::PlatformStream<cuda::Handle>>()
      .Ctx<ffi::DeviceOrdinal>()
      .RemainingArgs()
      .RemainingRets()
      .Attrs();
}
auto on_cpu() { return ffi::Ffi::Bind().RemainingArgs().RemainingRets().Attrs(); }

constexpr auto solve_on_gpu = handle<Sizes::kSolve, cuda::installed>,
               newton_on_gpu = handle<Sizes::kNewton, cuda::installed>;

}  // namespace

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmGpuSolve, solve_on_gpu, on_gpu(), {ffi::Traits::kCmdBufferCompatible});
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmGpuKkt, newton_on_gpu, on_gpu(), {ffi::Traits::kCmdBufferCompatible});
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmEmulatedSolve, emulate<Sizes::kSolve>, on_cpu());
XLA_FFI_DEFINE_HANDLER_SYMBOL(JaxipmEmulatedKkt, emulate<Sizes::kNewton>, on_cpu());

// These two return null, or a message.
extern "C" const char* JaxipmGpuMeasure(const Sizes* sizes, Index most, warp::Needs* needs) {
  return message_from([&] { *needs = warp::measure(*sizes, most); });
}

extern "C" const char* JaxipmGpuLoad(bool emulated, int ordinal, const Sizes* sizes, const warp::Needs* needs,
                                     const void* image) {
  return message_from([&] { load(emulated ? cuda::emulated() : cuda::installed(), ordinal, *sizes, *needs, image); });
}
#pragma GCC visibility pop

}  // namespace jaxipm
