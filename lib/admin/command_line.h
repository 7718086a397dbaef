// What the command lines of weft and weftd have in common. Only their main files include this,
// since CLI11 is slow to compile.
#pragma once

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <optional>

#include "lib/admin/instance.h"
#include "lib/admin/serve_options.h"
#include "lib/base/text.h"
#include "lib/system/files.h"
#include "lib/system/words.h"

namespace weft {

inline constexpr int kExitFailed = 1;
inline constexpr int kExitUsage = 2;

inline void add_serve_options(CLI::App& app, ServeOptions& options) {
  const auto set = [&options](const std::string& assignment) {
    if (const Status parsed = options.set(assignment); !parsed) {
      throw CLI::ValidationError(parsed.error().message);
    }
  };
  const auto add_path = [&](const std::string& key, const char* type, const char* help) {
    app.add_option("--" + key)
        ->description(help)
        ->type_name(type)
        ->each([set, key](const std::string& path) { set(key + "=" + absolute_member(path)); });
  };
  app.add_option("NAME", options.name, "The array")->required()->type_name("");
  app.add_option("MEMBER", options.members, "Use only these, in any order; else they are found")
      ->transform([](const std::string& member) { return absolute_member(member); })
      ->type_name("");
  app.add_option("--uuid", options.uuid, "Of several arrays with that name, take this one")
      ->transform([](const std::string& uuid) {
        if (!is_uuid(uuid))
          throw CLI::ValidationError(uuid + " is no UUID; 'weft scan' lists them");
        return lower(uuid);
      })
      ->type_name("UUID");
  app.add_option("--listen")
      ->description("Also serve NBD over TCP")
      ->type_name("HOST:PORT")
      ->each([set](const std::string& address) { set("listen=" + address); });
  add_path("tls-certificates", "FOLDER", "Admit only TCP clients with a certificate");
  add_path("tls-psk", "FILE", "Admit only TCP clients with a pre-shared key");
  app.add_flag_callback(
      "--insecure", [set] { set("insecure=on"); }, "Listen beyond loopback without TLS");
  app.add_flag("--read-only", options.read_only, "Write nothing to the members");
  app.add_flag("--force", options.force, "Start with too few members, to save what can be read");
  app.add_option("--set")
      ->description("Override a setting for this run; repeatable")
      ->type_name("KEY=VALUE")
      ->take_all()
      ->each(set);
}

// The exit status if the program is done: it printed help, or one line about bad usage.
inline std::optional<int> parse_arguments(CLI::App& app, const std::vector<std::string>& words) {
  try {
    app.parse(std::vector<std::string>(words.rbegin(), words.rend()));
  } catch (const CLI::ParseError& error) {
    if (error.get_exit_code() == 0) return app.exit(error);
    std::string command = app.get_name();
    for (const CLI::App* chosen : app.get_subcommands()) command += " " + chosen->get_name();
    fmt::print(stderr, "{}: {}; see '{} --help'\n", app.get_name(), printable(error.what()),
               command);
    return kExitUsage;
  }
  return std::nullopt;
}

}  // namespace weft
