// Apply the saved theme. This script is not a module, so that it runs before the first paint.
try {
  document.documentElement.dataset.theme = localStorage.getItem("otel-koji-theme") ?? "";
} catch {
  // Storage is switched off; the system's theme applies.
}
