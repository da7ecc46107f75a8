// The part of CUDA's driver interface that the kernel uses. It is declared here, so that building needs no toolkit.
#pragma once

#include <cstddef>

namespace jaxipm::cuda {

using Result = int;    // Zero is success.
using Handle = void*;  // Of a context, a module, a function or a stream.

enum DeviceAttribute { kMultiprocessors = 16, kMostSharedBytesOfBlock = 97 };
enum FunctionAttribute { kMostDynamicSharedBytes = 8 };

struct Driver {
  Result (*cuInit)(unsigned flags);
  Result (*cuGetErrorString)(Result, const char**);
  Result (*cuDeviceGet)(int* device, int ordinal);
  Result (*cuDeviceGetAttribute)(int* value, DeviceAttribute, int device);
  Result (*cuDevicePrimaryCtxRetain)(Handle* context, int device);
  Result (*cuCtxPushCurrent_v2)(Handle context);
  Result (*cuCtxPopCurrent_v2)(Handle* context);
  Result (*cuModuleLoadData)(Handle* module, const void* image);
  Result (*cuModuleGetFunction)(Handle* function, Handle module, const char* name);
  Result (*cuFuncSetAttribute)(Handle function, FunctionAttribute, int value);
  Result (*cuOccupancyMaxActiveBlocksPerMultiprocessor)(int* blocks, Handle function, int threads, size_t shared_bytes);
  Result (*cuLaunchKernel)(Handle function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                           unsigned block_y, unsigned block_z, unsigned shared_bytes, Handle stream, void** parameters,
                           void** extra);
};

const Driver& installed();  // Throws if there is none.
const Driver& emulated();

}  // namespace jaxipm::cuda
