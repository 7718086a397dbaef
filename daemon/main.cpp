// weftd's command line.
#include <csignal>

#include "daemon/daemon.h"
#include "daemon/service_manager.h"
#include "lib/admin/command_line.h"
#include "lib/system/child.h"

namespace weft {
namespace {

constexpr const char* kExamples = R"(Examples:
  weftd tank                           serve tank from its remembered members
  weftd tank a.img b.img c.img         serve it from exactly these
  weftd tank --listen 127.0.0.1:10809  serve it over TCP too
  weftd tank --set cache-size=1G       override a setting for this run

SIGTERM stops it cleanly, and SIGHUP reads its settings again. See weftd(8).)";

struct DaemonArguments {
  std::optional<int> parse(const std::vector<std::string>& words) {
    *this = {};
    CLI::App app("Serves one Weft array as a block device, in the foreground.", "weftd");
    add_serve_options(app, options);
    app.add_option("--log", log_file, "Once serving, log there and close standard error")
        ->type_name("FILE");
    app.add_flag("--child", child,
                 "Serve from a child process, so that a hung disk holds up no exit");
    app.set_version_flag("--version", "weftd " WEFT_VERSION);
    app.footer(kExamples);
    return parse_arguments(app, words);
  }

  ServeOptions options;
  std::string log_file;
  bool child = false;
};

int run(std::vector<std::string> words) {
  DaemonArguments arguments;
  if (const std::optional<int> status = arguments.parse(words)) return *status;
  const Result<Instance> instance = Instance::of(arguments.options.name);
  if (!instance) {
    fmt::print(stderr, "weftd: {}\n", printable(instance.error().message));
    return kExitUsage;
  }
  if (const auto saved = load_arguments(instance->arguments_file()); saved && supervised()) {
    words.insert(words.end(), saved->begin(), saved->end());
    if (const std::optional<int> status = arguments.parse(words)) return *status;
  }
  const auto serve = [&] {
    if (run_daemon(*instance, std::move(arguments.options), arguments.log_file)) return 0;
    close_standard_streams();  // A hung disk may keep this process, and `weft start` listens.
    return kExitFailed;
  };
  return arguments.child ? run_in_child(serve, {SIGTERM, SIGINT, SIGHUP, SIGABRT}) : serve();
}

}  // namespace
}  // namespace weft

int main(int argc, char** argv) { return weft::run({argv + 1, argv + argc}); }
