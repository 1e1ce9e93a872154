const refusal = document.getElementById("refusal");

// A new address, not a reload, which would count as cross-site if the first visit did.
const enter = () => location.replace(`./?signed-in=${Date.now()}${location.hash}`);

document.querySelector("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  refusal.textContent = "";
  try {
    const response = await fetch("ui/sign-in", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ key: document.getElementById("key").value }),
    });
    if (response.ok) enter();
    else refusal.textContent = `Not signed in: ${(await response.json()).detail}.`;
  } catch {
    refusal.textContent = "The collector does not answer.";
  }
});

if (location.search.startsWith("?signed-in")) {
  refusal.textContent = "The browser did not keep the sign-in cookie.";
} else if ((await fetch("ui/context")).ok) {
  enter(); // a link from another site arrives without the cookie, which is there all the same
}
