// Markov models of data loss. All times are exponential, and in any one unit.
#pragma once

#include "lib/base/units.h"

namespace weft {

// Members that fail independently and are repaired one at a time (Bestavros, Chen and Wong).
struct MemberRisk {
  u32 count = 0;
  u32 tolerance = 0;
  u32 group = 0;  // A member and those it shares stripes with. Only they can add to its damage.
  double mttf = 0;
  double mttr = 0;
};

// The long-run share of time with more members down than can be lost.
double unavailability(const MemberRisk& members);
double mttdl(const MemberRisk& members);

// Domains that fail as a whole (Wang, Liu and Liu, after Gibson and Patterson).
struct DomainRisk {
  u32 count = 0;
  u32 size = 0;    // Members in each.
  u32 strips = 0;  // Of one stripe in each.
  double mttf = 0;
  double mttr = 0;
  double recovery = 0;  // Of each of its members, once it is repaired.
};

// For a layout that the failure of any domain destroys.
double mttdl_across_domains(const MemberRisk& members, const DomainRisk& domains);
// For single parity in fixed groups with one member in each domain.
double mttdl_orthogonal(const MemberRisk& members, const DomainRisk& domains);
// For a declustered layout that keeps the domain rule. It is exact for single parity; beyond that
// it assumes that every failure meets all earlier ones in some stripe, and so errs low.
double mttdl_declustered(const MemberRisk& members, const DomainRisk& domains);

}  // namespace weft
