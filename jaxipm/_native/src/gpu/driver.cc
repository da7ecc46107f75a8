// CUDA's driver is found when it is first needed, so that a machine without one notices nothing.
#include "gpu/driver.h"

#include <dlfcn.h>

#include <stdexcept>
#include <string>
#include <type_traits>

namespace jaxipm::cuda {
namespace {

Driver load() {
  void* const library = dlopen("libcuda.so.1", RTLD_NOW);
  if (!library) throw std::runtime_error(std::string("jaxipm: the GPU kernel needs NVIDIA's driver: ") + dlerror());
  Driver driver;
  const auto find = [&](auto& function, const char* name) {
    function = reinterpret_cast<std::decay_t<decltype(function)>>(dlsym(library, name));
    if (!function) throw std::runtime_error(std::string("jaxipm: NVIDIA's driver is too old: it has no ") + name);
  };
#define JAXIPM_FIND(name) find(driver.name, #name)
  JAXIPM_FIND(cuInit);
  JAXIPM_FIND(cuGetErrorString);
  JAXIPM_FIND(cuDeviceGet);
  JAXIPM_FIND(cuDeviceGetAttribute);
  JAXIPM_FIND(cuDevicePrimaryCtxRetain);
  JAXIPM_FIND(cuCtxPushCurrent_v2);
  JAXIPM_FIND(cuCtxPopCurrent_v2);
  JAXIPM_FIND(cuModuleLoadData);
  JAXIPM_FIND(cuModuleGetFunction);
  JAXIPM_FIND(cuFuncSetAttribute);
  JAXIPM_FIND(cuOccupancyMaxActiveBlocksPerMultiprocessor);
  JAXIPM_FIND(cuLaunchKernel);
  return driver;
}

}  // namespace

const Driver& installed() {
  static const Driver driver = load();
  return driver;
}

}  // namespace jaxipm::cuda
