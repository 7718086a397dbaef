#include "lib/array/report.h"

#include <array>

namespace weft {

const char* name_of(Health health) {
  return std::array{"healthy", "spared", "degraded", "failed"}.at(static_cast<size_t>(health));
}

const char* name_of(MemberState state) {
  return std::array{"active", "catching-up", "joining", "absent", "failed"}.at(
      static_cast<size_t>(state));
}

const char* name_of(JobKind kind) {
  return std::array{"rebuild", "replace", "catch-up", "scrub", "migrate", "upgrade"}.at(
      static_cast<size_t>(kind));
}

}  // namespace weft
