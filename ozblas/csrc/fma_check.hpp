// The test that _ozblas_core makes of the fused multiply-add before it loads.
#pragma once

namespace ozblas {

// One instruction set's build.
struct FmaCheck {
    bool (*rounds_once)();
};

extern const FmaCheck portable_fma_check, avx2_fma_check, avx512_fma_check;

}  // namespace ozblas
