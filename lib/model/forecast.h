// What a geometry will give, and which geometry to take. Times are in seconds.
#pragma once

#include <array>
#include <optional>
#include <vector>

#include "lib/model/geometry.h"
#include "lib/model/response.h"

namespace weft {

inline constexpr double kHour = 3600;
inline constexpr double kYear = 365.25 * 24 * kHour;

struct Assumptions {
  Drive drive{};
  double mttf = 1e6 * kHour;
  std::optional<double> mttr{};      // From a failure to whole redundancy. Otherwise predicted.
  double replace_time = 24 * kHour;  // Until a failed member's replacement is in place.
  double domain_mttf = 1e6 * kHour;
  double domain_mttr = 24 * kHour;
  std::optional<u64> request_size{};  // Otherwise a stripe's data.
  double request_rate = 20;           // A second.
  bool rotating = false;              // Whether a rebuild pays for the drive's seeks.
};

struct ResponseTime {
  ServiceTime service;
  std::optional<double> queueing;  // Nothing if the array cannot keep up.
};

struct Forecast {
  Geometry geometry;
  u64 member_size = 0;
  u64 size = 0;
  u32 domains_tolerated = 0;
  bool rotating = false;  // As assumed.

  double rebuild = 0;  // Of a full member, with no clients. 0 without redundancy.
  double speedup = 1;  // Over copying one member whole.
  double repair = 0;   // The mean time from a failure to whole redundancy.
  double unavailability = 0;
  double mttdl = 0;
  std::optional<double> mttdl_ignoring_domains{};  // Had the layout not kept the domain rule.

  // A read of `request_size` goes to a stripe's members and needs `needed` of them.
  u64 request_size = 0;
  u32 needed = 0;
  std::array<ResponseTime, 3> responses{};  // For each Synchrony.
};

// How many times faster a rebuild is than copying one member whole, on members that do not seek.
double rebuild_speedup(const Layout& layout);

Result<Forecast> forecast(const Geometry& geometry, u64 member_size, const SizeOf& size_of,
                          const Assumptions& assumptions);

struct Comparison {
  std::vector<Forecast> candidates;  // Largest first.
  size_t standard = 0;               // What the defaults give.
  // That one if it is safe, else the largest that is. A safe one's mean time to data loss reaches
  // kSafeMttdl, or half of the best candidate's.
  size_t recommended = 0;
};
inline constexpr double kSafeMttdl = 1e5 * kYear;

// The sensible codes, widths and spare counts for a request that names none of them.
Result<Comparison> compare(const GeometryRequest& request, u32 members, u64 member_size,
                           const SizeOf& size_of, const Assumptions& assumptions);

}  // namespace weft
