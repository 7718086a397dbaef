#include "lib/model/forecast.h"

#include <algorithm>
#include <cmath>

#include "lib/code/catalog.h"
#include "lib/layout/balance.h"
#include "lib/model/rebuild_time.h"
#include "lib/model/reliability.h"

namespace weft {
namespace {

constexpr u32 kWidestCompared = 18;
constexpr u32 kTwoSparesFrom = 16;  // Members.

// The chance that a failure finds every spare holding a member that awaits its replacement.
double chance_of_no_spare(const LayoutSpec& spec, const Assumptions& assumptions) {
  const double waiting = spec.members * assumptions.replace_time / assumptions.mttf;
  double term = std::exp(-waiting);
  double fewer = 0;
  for (u32 taken = 0; taken < spec.spares; ++taken) {
    fewer += term;
    term *= waiting / (taken + 1);
  }
  return std::max(1 - fewer, 0.0);
}

void add_reliability(const Balance& balance, const Assumptions& assumptions, Forecast& result) {
  const LayoutSpec& spec = result.geometry.layout->spec();
  const double copy = static_cast<double>(result.member_size) / assumptions.drive.rate;
  result.speedup =
      rebuild_speedup(result.geometry, balance, assumptions.drive, assumptions.rotating);
  result.rebuild = spec.tolerance > 0 ? copy / result.speedup : 0;
  result.repair =
      assumptions.mttr.value_or(std::lerp(copy / result.speedup, assumptions.replace_time + copy,
                                          chance_of_no_spare(spec, assumptions)));
  const MemberRisk members{.count = spec.members,
                           .tolerance = spec.tolerance,
                           .group = balance.neighbours + 1,
                           .mttf = assumptions.mttf,
                           .mttr = result.repair};
  result.unavailability = unavailability(members);
  result.mttdl = mttdl(members);
  if (spec.domains.empty()) return;

  DomainRisk domains{.count = static_cast<u32>(spec.domains.size()),
                     .strips = balance.in_domain,
                     .mttf = assumptions.domain_mttf,
                     .mttr = assumptions.domain_mttr,
                     .recovery = assumptions.mttr.value_or(copy)};
  domains.size = static_cast<u32>(divide_up(spec.members, domains.count));
  const bool orthogonal =
      spec.tolerance == 1 && members.group == spec.width && domains.count == spec.width;
  const double with_domains =
      orthogonal ? mttdl_orthogonal(members, domains) : mttdl_declustered(members, domains);
  // Each further outage lasts about as long as a domain's repair.
  const double outage = std::max(1 / with_domains - 1 / result.mttdl, 0.0) * domains.mttr;
  result.unavailability += (1 - result.unavailability) * outage / (1 + outage);
  result.mttdl = with_domains;
  result.mttdl_ignoring_domains = mttdl_across_domains(members, domains);
}

void add_responses(const Assumptions& assumptions, Forecast& result) {
  const Code& code = *result.geometry.code;
  result.needed = code.width() - code.tolerance();
  result.request_size =
      assumptions.request_size.value_or(result.geometry.data_blocks() * kBlockSize);
  const u32 servers = result.geometry.layout->spec().members / code.width();
  for (size_t kind = 0; kind < result.responses.size(); ++kind) {
    const ServiceTime service =
        service_time(assumptions.drive, static_cast<Synchrony>(kind), code.width(), result.needed,
                     static_cast<double>(result.request_size));
    result.responses[kind] = {service,
                              queueing_time(servers, assumptions.request_rate, service.total())};
  }
}

// Variations of the request, the unchanged one first. Some may be impossible, or come out alike.
std::vector<GeometryRequest> variations(const GeometryRequest& request, const LayoutSpec& usual) {
  std::vector<GeometryRequest> all{request};
  const auto add = [&](const std::string& code, std::optional<u32> width,
                       std::optional<u32> spares) {
    all.push_back(request);
    all.back().code = code;
    all.back().width = width;
    all.back().spares = spares;
  };
  const std::string double_parity = default_parity_code(2);
  add(default_mirror_code(), 2, {});
  add(default_parity_code(1), {}, {});
  if (usual.members >= 4) add(double_parity, {}, {});
  if (usual.members >= 7) add(default_parity_code(3), {}, {});
  add(double_parity, 6, usual.spares);
  if (usual.members >= 6) {
    add(double_parity, std::min(usual.members - 1, kWidestCompared), 1);
    add(double_parity, std::min(usual.members, kWidestCompared), 0);
  }
  if (usual.members >= kTwoSparesFrom) add(double_parity, {}, 2);
  return all;
}

bool alike(const Geometry& a, const Geometry& b) {
  return a.code->name() == b.code->name() && a.layout->spec() == b.layout->spec();
}

}  // namespace

double rebuild_speedup(const Layout& layout) {
  return speedup_without_seeks(layout.spec(), balance_of(layout));
}

Result<Forecast> forecast(const Geometry& geometry, u64 member_size, const SizeOf& size_of,
                          const Assumptions& assumptions) {
  const Result<u64> size = size_of(geometry);
  WEFT_TRY(size);
  Forecast result{.geometry = geometry,
                  .member_size = member_size,
                  .size = *size,
                  .domains_tolerated = geometry.layout->domains_tolerated({}, {}),
                  .rotating = assumptions.rotating};
  add_reliability(balance_of(*geometry.layout), assumptions, result);
  add_responses(assumptions, result);
  return result;
}

Result<Comparison> compare(const GeometryRequest& request, u32 members, u64 member_size,
                           const SizeOf& size_of, const Assumptions& assumptions) {
  const Result<Geometry> usual = choose_geometry(request, members, member_size);
  WEFT_TRY(usual);
  WEFT_TRY(size_of(*usual));
  Comparison result;
  std::vector<Forecast>& all = result.candidates;
  for (const GeometryRequest& variation : variations(request, usual->layout->spec())) {
    const Result<Geometry> geometry =
        all.empty() ? usual : choose_geometry(variation, members, member_size);
    const auto is_this = [&](const Forecast& other) { return alike(other.geometry, *geometry); };
    if (!geometry || std::ranges::any_of(all, is_this)) continue;
    if (Result<Forecast> figures = forecast(*geometry, member_size, size_of, assumptions)) {
      all.push_back(*std::move(figures));
    }
  }
  std::ranges::sort(all, std::greater(), &Forecast::size);

  const double goal = std::min(kSafeMttdl, std::ranges::max(all, {}, &Forecast::mttdl).mttdl / 2);
  const auto is_safe = [&](const Forecast& candidate) { return candidate.mttdl >= goal; };
  const auto standard = std::ranges::find_if(
      all, [&](const Forecast& candidate) { return alike(candidate.geometry, *usual); });
  const auto best = is_safe(*standard) ? standard : std::ranges::find_if(all, is_safe);
  result.standard = static_cast<size_t>(standard - all.begin());
  result.recommended = static_cast<size_t>(best - all.begin());
  return result;
}

}  // namespace weft
