for (const button of document.querySelectorAll("button[data-copy]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(button.parentElement.querySelector("pre").textContent);
    button.textContent = "Copied";
    setTimeout(() => { button.textContent = "Copy"; }, 1500);
  });
}
// A second click would leave the first call without its page.
for (const once of document.querySelectorAll("input[name=once]")) {
  let sent = false;
  addEventListener("pageshow", () => { sent = false; });
  once.form.addEventListener("submit", (event) => {
    if (sent) event.preventDefault();
    sent = true;
    event.submitter.textContent = "Calling…";
  });
}
