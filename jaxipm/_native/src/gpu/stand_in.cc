// A stand-in for CUDA's driver, with one small device. It refuses what the driver would, and launches on the emulator.
// A module's image is the `Sizes` that it would have been compiled for.
#include <deque>
#include <mutex>
#include <string>

#include "gpu/driver.h"
#include "gpu/emulator.h"

namespace jaxipm::cuda {
namespace {

constexpr int kProcessors = 2, kSharedBytes = 99 << 10, kUnaskedSharedBytes = 48 << 10;

struct Function {
  Sizes sizes;
  int most_shared_bytes = kUnaskedSharedBytes;
};

thread_local int contexts = 0;
thread_local std::string last_error;
int context;  // Only its address matters.

Result require(bool condition, const char* otherwise) { return condition ? 0 : (last_error = otherwise, 1); }
Result in_context() { return require(contexts > 0, "invalid device context"); }

Result load(Handle* module, const void* image) {
  static std::mutex& mutex = *new std::mutex;
  static auto& modules = *new std::deque<Function>;
  const std::lock_guard lock(mutex);
  std::memcpy(&modules.emplace_back().sizes, image, sizeof(Sizes));
  *module = &modules.back();
  return in_context();
}

Result launch(Handle handle, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads, unsigned block_y,
              unsigned block_z, unsigned shared_bytes, Handle, void** parameters, void** extra) {
  const Function& function = *static_cast<Function*>(handle);
  const Job job = *static_cast<Job*>(parameters[0]);
  const warp::Memory memory = *static_cast<warp::Memory*>(parameters[1]);
  const bool one_warp = threads == warp::kLanes && grid_y * grid_z * block_y * block_z == 1;
  if (in_context() || require(blocks > 0 && one_warp && !extra && shared_bytes == memory.shared_bytes &&
                                  int(shared_bytes) <= function.most_shared_bytes &&
                                  std::memcmp(&function.sizes, static_cast<const Sizes*>(&job), sizeof(Sizes)) == 0,
                              "invalid argument"))
    return 1;
  try {
    return warp::emulate(job, memory, blocks), 0;
  } catch (const std::exception& error) {
    return require(false, error.what());
  }
}

}  // namespace

const Driver& emulated() {
  static const Driver driver = {
      [](unsigned) { return 0; },
      [](Result, const char** text) { return *text = last_error.c_str(), 0; },
      [](int* device, int ordinal) { return require((*device = ordinal) == 0, "invalid device ordinal"); },
      [](int* value, DeviceAttribute name, int) {
        return *value = name == kMultiprocessors ? kProcessors : kSharedBytes, 0;
      },
      [](Handle* out, int) { return *out = &context, 0; },
      [](Handle given) { return ++contexts, require(given == &context, "invalid device context"); },
      [](Handle* out) { return *out = &context, require(contexts-- > 0, "invalid device context"); },
      load,
      [](Handle* function, Handle module, const char*) { return *function = module, in_context(); },
      [](Handle function, FunctionAttribute, int bytes) {
        static_cast<Function*>(function)->most_shared_bytes = bytes;
        return require(bytes <= kSharedBytes, "invalid argument");
      },
      [](int* blocks, Handle, int, size_t bytes) { return *blocks = kSharedBytes / bytes, in_context(); },
      launch};
  return driver;
}

}  // namespace jaxipm::cuda
