// The copy buttons. Everything else works without a script.
for (const button of document.querySelectorAll("button.copy")) {
  button.hidden = false;
  button.addEventListener("click", async () => {
    const value = button.previousElementSibling;
    getSelection().selectAllChildren(value);
    try {
      await navigator.clipboard.writeText(value.textContent);
      button.textContent = "Copied";
    } catch {
      // Browsers keep the clipboard from pages that come over plain HTTP.
      button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
    }
  });
}
