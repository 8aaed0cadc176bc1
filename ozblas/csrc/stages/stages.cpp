// Built once for each instruction set, which OZ_VECTORS names.
#include "butterfly.hpp"
#include "decode.hpp"
#include "encode.hpp"
#include "multiply.hpp"
#include "rebuild.hpp"
#include "scan.hpp"

namespace ozblas {

const Stages OZ_OWN(stages) = {scan, encode, work_bytes, multiply, butterfly, decode, rebuild};

}  // namespace ozblas
