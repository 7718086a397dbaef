#include "tools/weft/model_command.h"

#include <array>
#include <cmath>

#include "lib/array/offline.h"
#include "lib/base/text.h"
#include "lib/model/forecast.h"
#include "lib/model/hard_disks.h"
#include "lib/model/rebuild_time.h"
#include "tools/weft/geometry_json.h"

namespace weft {
namespace {

SizeOf size_on(u64 member_size, u32 format = kFormatVersion) {
  return [=](const Geometry& geometry) { return array_size(geometry, member_size, format); };
}

// Stores a flag's value if the flag was given. Only delays may be zero.
template <typename Parsed>
Status take(std::string_view flag, const std::string& text,
            Result<Parsed> (*parse)(std::string_view), auto& field, bool may_be_zero = false) {
  if (text.empty()) return {};
  const Result<Parsed> value = parse(text);
  if (!value) return fail(Errc::kInvalid, "{}: {}", flag, value.error().message);
  if (static_cast<double>(*value) < 1e-9 && !may_be_zero) {
    return fail(Errc::kInvalid, "{} must be above zero", flag);
  }
  field = *value;
  return {};
}

Result<Assumptions> parse_assumptions(const ModelOptions& options) {
  Assumptions given;
  Status status = take("--mttf", options.mttf, parse_seconds, given.mttf);
  status.merge(take("--mttr", options.mttr, parse_seconds, given.mttr));
  status.merge(
      take("--replace-time", options.replace_time, parse_seconds, given.replace_time, true));
  status.merge(take("--domain-mttf", options.domain_mttf, parse_seconds, given.domain_mttf));
  status.merge(take("--domain-mttr", options.domain_mttr, parse_seconds, given.domain_mttr));
  status.merge(take("--member-rate", options.member_rate, parse_size, given.drive.rate));
  status.merge(take("--seek", options.seek, parse_seconds, given.drive.seek, true));
  status.merge(
      take("--revolution", options.revolution, parse_seconds, given.drive.revolution, true));
  status.merge(take("--request-size", options.request_size, parse_size, given.request_size));
  WEFT_TRY(status);
  if (!options.request_rate.empty()) {
    const Result<double> rate = parse_number("--request-rate", options.request_rate);
    WEFT_TRY(rate);
    given.request_rate = *rate;
  }
  if (options.geometry.domains.empty() && !(options.domain_mttf + options.domain_mttr).empty()) {
    return fail(Errc::kInvalid, "there are no domains to fail; name them with --domain");
  }
  return given;
}

std::string format_long(double seconds) {
  return seconds < 1e6 * kYear ? format_seconds(seconds) : fmt::format("{:.1e} y", seconds / kYear);
}

double efficiency(const Forecast& forecast) {
  return 100.0 * static_cast<double>(forecast.size) / static_cast<double>(forecast.member_size) /
         forecast.geometry.layout->spec().members;
}

std::string line(std::string_view name, const std::string& text) {
  return fmt::format("{:<16}{}\n", name, text);
}

std::string describe_assumptions(const Assumptions& given, bool domains) {
  std::string out = fmt::format(
      "Assumed: {} (--media);\n  members move {}/s (--member-rate) and fail once in {} (--mttf);\n "
      " {}",
      given.rotating ? "hard disks, on which a rebuild pays for its seeks"
                     : "a rebuild pays for no seeks",
      format_size(static_cast<u64>(given.drive.rate)), format_seconds(given.mttf),
      given.mttr ? fmt::format("a repair takes {} (--mttr)", format_seconds(*given.mttr))
                 : fmt::format("a replacement comes in {} (--replace-time)",
                               format_seconds(given.replace_time)));
  if (domains) {
    out += fmt::format(";\n  a domain fails once in {} (--domain-mttf), for {} (--domain-mttr)",
                       format_seconds(given.domain_mttf), format_seconds(given.domain_mttr));
  }
  return out +
         ".\nFailures count as independent. Real ones cluster, so compare the times to data "
         "loss\nwith each other, and keep backups.\n";
}

std::string describe_responses(const Forecast& forecast, const Assumptions& given) {
  std::string out = fmt::format(
      "Reads of {} from any {} of {} spinning disks, {:g} a second (--request-size, "
      "--request-rate)\n"
      "  {:<19}{:>8}{:>9}{:>10}{:>10}{:>10}\n",
      format_size(forecast.request_size), forecast.needed, forecast.geometry.code->width(),
      given.request_rate, "synchronised", "seek", "latency", "transfer", "queueing", "total ms");
  constexpr std::array kNames{"arms and spindles", "arms only", "not at all"};
  for (size_t kind = 0; kind < kNames.size(); ++kind) {
    const auto& [service, queueing] = forecast.responses[kind];
    out += fmt::format("  {:<19}{:>8.2f}{:>9.2f}{:>10.2f}", kNames[kind], 1e3 * service.seek,
                       1e3 * service.latency, 1e3 * service.transfer);
    out += queueing ? fmt::format("{:>10.2f}{:>10.2f}\n", 1e3 * *queueing,
                                  1e3 * (service.total() + *queueing))
                    : "  cannot keep up\n";
  }
  return out;
}

std::string describe_rebuild(const Forecast& forecast) {
  const LayoutSpec& spec = forecast.geometry.layout->spec();
  if (spec.tolerance == 0) return "impossible: the code has no redundancy";
  if (spec.spares == 0)
    return format_seconds(forecast.rebuild) + ", once a replacement is in place";
  return fmt::format("{} into spare space, {:.2f} times as fast as onto one member",
                     format_seconds(forecast.rebuild), forecast.speedup);
}

std::string describe_forecast(const Forecast& forecast, const Assumptions& given) {
  const LayoutSpec& spec = forecast.geometry.layout->spec();
  std::string out = describe_geometry(forecast.geometry) + "\n\n";
  out += line("Usable size",
              fmt::format("{}, {:.0f}% of {} members of {}", format_size(forecast.size),
                          efficiency(forecast), spec.members, format_size(forecast.member_size)));
  std::string survives =
      spec.tolerance == 0 ? "no member" : "any " + counted(spec.tolerance, "member");
  if (!spec.domains.empty())
    survives += ", or any " + counted(forecast.domains_tolerated, "domain");
  out += line("Can lose", survives);
  out += line("Rebuild", describe_rebuild(forecast));
  out += line("Unavailable", fmt::format("{:.2g} of the time", forecast.unavailability));
  out += line("Data loss", fmt::format("once in {} on average", format_long(forecast.mttdl)));
  if (forecast.mttdl_ignoring_domains) {
    out += line("", fmt::format("(once in {} if the layout ignored the domains)",
                                format_long(*forecast.mttdl_ignoring_domains)));
  }
  return out + "\n" + describe_responses(forecast, given) + "\n" +
         describe_assumptions(given, !spec.domains.empty());
}

std::string describe_recommendation(const Comparison& comparison) {
  const Forecast& best = comparison.candidates[comparison.recommended];
  const LayoutSpec& spec = best.geometry.layout->spec();
  return fmt::format("* Recommended: --code {} --width {} --spares {}\n  It is the {} {}.\n",
                     best.geometry.code->name(), spec.width, spec.spares,
                     comparison.recommended == comparison.standard ? "default of weft create, and"
                                                                   : "largest that",
                     best.mttdl >= kSafeMttdl
                         ? "loses data less than once in " + format_long(kSafeMttdl)
                         : "is at least half as safe as the safest");
}

std::string describe_comparison(const Comparison& comparison, const Assumptions& given) {
  const Forecast& standard = comparison.candidates[comparison.standard];
  const LayoutSpec& usual = standard.geometry.layout->spec();
  constexpr std::string_view kRow = "{:<2}{:<8}{:>5}{:>8}{:>11}{:>6}{:>10}{:>10}{:>10}{:>14}\n";
  std::string out = fmt::format("{} members of {}, layout {}\n\n", usual.members,
                                format_size(standard.member_size), usual.name);
  out += fmt::format(kRow, "", "code", "width", "spares", "size", "use", "can lose", "rebuild",
                     "speed-up", "data loss in");
  for (size_t i = 0; i < comparison.candidates.size(); ++i) {
    const Forecast& forecast = comparison.candidates[i];
    const LayoutSpec& spec = forecast.geometry.layout->spec();
    out += fmt::format(kRow, i == comparison.recommended ? "*" : "", forecast.geometry.code->name(),
                       spec.width, spec.spares, format_size(forecast.size),
                       fmt::format("{:.0f}%", efficiency(forecast)), spec.tolerance,
                       format_seconds(forecast.rebuild), fmt::format("{:.2f}", forecast.speedup),
                       format_long(forecast.mttdl));
  }
  return out + "\n" + describe_recommendation(comparison) +
         "  Add --code, --width or --spares to see one geometry in full.\n\n" +
         describe_assumptions(given, !usual.domains.empty());
}

Result<std::string> report(const Geometry& geometry, u64 member_size, const Assumptions& given,
                           bool json, u32 format = kFormatVersion) {
  const Result<Forecast> figures =
      forecast(geometry, member_size, size_on(member_size, format), given);
  WEFT_TRY(figures);
  return json ? forecast_json(*figures) : describe_forecast(*figures, given);
}

}  // namespace

Result<std::string> model_command(const ModelOptions& options) {
  Result<ProposedArray> proposal =
      parse_proposal(options.geometry, options.members, options.member_size);
  WEFT_TRY(proposal);
  Result<Assumptions> given = parse_assumptions(options);
  WEFT_TRY(given);
  auto& [request, members, member_size] = *proposal;
  // There are no members to ask. Those that are too small for long tiles are files, in practice.
  given->rotating = request.rotating.value_or(hard_disk_tile(member_size) != 0);
  request.rotating = given->rotating;
  if (request.code || request.width || request.spares || request.layout) {
    const Result<Geometry> geometry = choose_geometry(request, members, member_size);
    WEFT_TRY(geometry);
    return report(*geometry, member_size, *given, options.json);
  }
  const Result<Comparison> comparison =
      compare(request, members, member_size, size_on(member_size), *given);
  WEFT_TRY(comparison);
  return options.json ? comparison_json(*comparison) : describe_comparison(*comparison, *given);
}

Result<std::string> describe_model(const Geometry& geometry, u64 member_size, bool json,
                                   bool rotating, u32 format) {
  return report(geometry, member_size, {.rotating = rotating}, json, format);
}

double rebuild_speedup(const Geometry& geometry, bool rotating) {
  return rebuild_speedup(geometry, balance_of(*geometry.layout), Drive(), rotating);
}

}  // namespace weft
