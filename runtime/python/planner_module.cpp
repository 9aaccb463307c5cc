// Planning from Python is the command line, run in this process, so there is one set of options and messages.

#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <iostream>
#include <nlohmann/json.hpp>
#include <sstream>

#include "planner/cli/commands.h"
#include "planner/models/recipes.h"
#include "schemas/support/files.h"

namespace nb = nanobind;
using namespace canzona;

namespace {

std::string import_config(const std::string& text) {
  const nb::gil_scoped_acquire lock;
  try {
    return nb::cast<std::string>(nb::module_::import_("canzona._configs").attr("live_model_of")(text));
  } catch (const nb::python_error& error) {
    reject("{}", nb::str(error.value()).c_str());
  }
}

}  // namespace

NB_MODULE(_planner, m) {
  const nb::exception<Error> error(m, "Error", PyExc_ValueError);
  const auto unlocked = nb::call_guard<nb::gil_scoped_release>();
  // As bytes, because a file name need not be UTF-8.
  m.def("main", [](const std::vector<nb::bytes>& encoded) {
    std::vector<std::string> arguments;
    arguments.reserve(encoded.size());
    for (const nb::bytes& word : encoded) arguments.emplace_back(word.c_str(), word.size());
    return run_cli(std::move(arguments), {std::cin, std::cout, std::cerr, import_config});
  });
  m.def(
      "run",
      [](std::vector<std::string> arguments, const std::string& input) {
        std::istringstream in(input);
        std::ostringstream out;
        std::ostringstream err;
        const int status = run_cli(std::move(arguments), {in, out, err, import_config});
        return std::tuple(status, out.str(), err.str());
      },
      unlocked);
  m.def("write_file",
        [](const std::string& path, const std::string& text) { write_file_atomically(path, text); });
  m.def("read_json",
        [](const std::string& path) { return format_json(JsonDocument::load(path).root().raw()); });
  m.def("recipe", [](const std::string& name) {
    return within("recipe", [&] { return recipe_json(find_recipe(name)); });
  });
  m.def("settings", [](const std::string& optimizer, std::string given) {
    return settings_to_json(
               complete_settings(optimizer, read_settings(JsonDocument(std::move(given), "settings").root())))
        .dump();
  });
}
