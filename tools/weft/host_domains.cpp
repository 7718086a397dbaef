#include "tools/weft/host_domains.h"

#include <algorithm>

#include "lib/io/uri.h"
#include "tools/weft/console.h"
#include "tools/weft/geometry_flags.h"

namespace weft {
namespace {

// A local member is a domain to itself, with a label that no host can have.
constexpr std::string_view kLocal = "local/";

std::vector<Domain> host_domains(std::span<const std::string> paths) {
  std::vector<std::string> labels;
  for (const std::string& path : paths) {
    const std::string host = host_of(path);
    labels.push_back(host.empty() ? fmt::format("{}{}", kLocal, labels.size()) : host);
  }
  return domains_from(labels);
}

bool survives_loss(const Geometry& geometry, std::span<const Slot> slots) {
  const Code& code = *geometry.code;
  const auto patterns = geometry.layout->strips_on(slots, {});
  if (!patterns) return slots.size() <= code.tolerance();
  return std::ranges::all_of(*patterns, [&](const std::vector<u32>& strips) {
    Bits lost;
    for (const u32 strip : strips) {
      for (u32 row = 0; row < code.elements(); ++row) lost.set(strip * code.elements() + row);
    }
    return code.survives(lost);
  });
}

}  // namespace

std::vector<Domain> domains_from(std::span<const std::string> labels) {
  std::vector<Domain> domains;
  for (u32 slot = 0; slot < labels.size(); ++slot) {
    auto domain = std::ranges::find(domains, labels[slot], &Domain::label);
    if (domain == domains.end()) domain = domains.insert(domain, {.label = labels[slot]});
    domain->slots.emplace_back(slot);
  }
  return domains;
}

Result<Geometry> choose_for_hosts(const GeometryRequest& request,
                                  std::span<const std::string> paths, u64 member_size,
                                  const Geometry* present) {
  const auto members = static_cast<u32>(paths.size());
  const std::vector<Domain> hosts = host_domains(paths);
  Result<Geometry> geometry = Error{};
  if (!request.domains && present == nullptr && hosts.size() > 1 && hosts.size() < members) {
    GeometryRequest by_host = request;
    by_host.domains = hosts;
    geometry = choose_geometry(by_host, members, member_size);
  }
  if (!geometry) geometry = choose_geometry(request, members, member_size, present);
  WEFT_TRY(geometry);
  for (const Domain& host : hosts) {
    if (host.label.starts_with(kLocal) || survives_loss(*geometry, host.slots)) continue;
    warn(
        fmt::format("losing host {}, with its {}, would lose the array; spread the members over "
                    "more hosts, or choose a smaller --width or a code that tolerates more",
                    host.label, counted(host.slots.size(), "member")));
  }
  return geometry;
}

}  // namespace weft
