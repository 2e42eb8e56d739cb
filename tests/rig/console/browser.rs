//! Chromium, driven over WebDriver. It resolves only names under `test`, so it reaches loopback alone.

use std::net::SocketAddr;

use base64::prelude::*;

use crate::harness::*;

const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";

/// The harness ends the browser along with its other processes.
pub struct Browser {
    address: SocketAddr,
    session: String,
    _driver: Process,
}

impl Browser {
    pub async fn start() -> Self {
        let address = free_address();
        let driver = Launch::new("chromedriver", part("chromedriver"))
            .arg(format!("--port={}", address.port()));
        let driver = driver.env("HOME", scratch_dir("browser-home")).start();
        Request::new(address, "localhost", "/status")
            .until(200)
            .await;
        let args = [
            "--headless",
            "--hide-scrollbars",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--disable-background-networking",
            "--disable-component-update",
            "--no-proxy-server",
            "--ignore-certificate-errors",
            "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            "--window-size=1280,1040",
            &format!("--user-data-dir={}", scratch_dir("browser").display()),
        ];
        let wanted = json!({
            "goog:chromeOptions": {"binary": part("chromium"), "args": args},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        });
        let mut browser = Self {
            address,
            session: "/session".into(),
            _driver: driver,
        };
        let session = browser
            .post("", json!({"capabilities": {"alwaysMatch": wanted}}))
            .await;
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    async fn try_post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let request = Request::new(
            self.address,
            "localhost",
            &format!("{}{path}", self.session),
        );
        let response = request.method("POST").json(&body).send().await;
        let value = response.json()["value"].take();
        if response.status == 200 {
            Ok(value)
        } else {
            Err(value)
        }
    }

    async fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body)
            .await
            .unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    pub async fn open(&self, url: &str) {
        self.post("/url", json!({"url": url})).await;
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.post(
            "/execute/sync",
            json!({"script": format!("return {expression}"), "args": []}),
        )
        .await
    }

    /// Waits until the page shows `text`, and returns all that it shows.
    pub async fn shows(&self, text: &str) -> String {
        eventually(&format!("the page to show {text:?}"), async || {
            let script = "return document.readyState == 'complete' ? document.body.innerText : ''";
            let shown = self
                .try_post("/execute/sync", json!({"script": script, "args": []}))
                .await?;
            shown
                .as_str()
                .filter(|shown| shown.contains(text))
                .map(str::to_owned)
                .ok_or(shown)
        })
        .await
    }

    /// Types into the field that has the focus, and presses Enter. Autofocus can come after the page is complete.
    pub async fn submit(&self, text: &str) {
        eventually("a field to have the focus", async || {
            self.evaluate("document.activeElement.tagName").await == "INPUT"
        })
        .await;
        self.press(&format!("{text}{ENTER}")).await;
    }

    pub async fn press(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|type_| json!({"type": type_, "value": key})));
        let keyboard =
            json!({"type": "key", "id": "keyboard", "actions": strokes.collect::<Vec<_>>()});
        self.post("/actions", json!({"actions": [keyboard]})).await;
    }

    /// Tabs to the next control whose text or label starts with `name`.
    pub async fn tab_to(&self, name: &str) {
        for _ in 0..100 {
            self.press(TAB).await;
            let label = "(focus => focus == document.body ? '' : focus.ariaLabel ?? focus.innerText)(document.activeElement)";
            if self
                .evaluate(label)
                .await
                .as_str()
                .unwrap()
                .starts_with(name)
            {
                return;
            }
        }
        panic!("the keyboard does not reach {name:?}");
    }

    pub async fn activate(&self, name: &str) {
        self.tab_to(name).await;
        self.press(ENTER).await;
    }

    /// The session's, as a Cookie header has it.
    pub async fn cookie(&self) -> String {
        let cookie = &self.command("Network.getCookies", json!({})).await["cookies"][0];
        format!(
            "{}={}",
            cookie["name"].as_str().unwrap(),
            cookie["value"].as_str().unwrap()
        )
    }

    /// `light` or `dark`.
    pub async fn prefer(&self, scheme: &str) {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        self.command("Emulation.setEmulatedMedia", features).await;
    }

    /// Script errors, refused resources and failed requests since the last call.
    pub async fn errors(&self) -> Value {
        self.post("/se/log", json!({"type": "browser"})).await
    }

    async fn command(&self, name: &str, params: Value) -> Value {
        self.post("/goog/cdp/execute", json!({"cmd": name, "params": params}))
            .await
    }

    /// Checks that the page fits a phone's width. Saves pictures of both widths if POINTSMAN_SCREENSHOTS names a folder.
    pub async fn photograph(&self, name: &str) {
        for (width, suffix) in [(390, "-narrow"), (1280, "")] {
            let screen =
                json!({"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": false});
            self.command("Emulation.setDeviceMetricsOverride", screen)
                .await;
            let overflow =
                "document.documentElement.scrollWidth - document.documentElement.clientWidth";
            assert_eq!(self.evaluate(overflow).await, 0, "{name} at {width}");
            let Some(folder) = std::env::var_os("POINTSMAN_SCREENSHOTS") else {
                continue;
            };
            let picture = self
                .command(
                    "Page.captureScreenshot",
                    json!({"captureBeyondViewport": width < 500}),
                )
                .await;
            let bytes = BASE64_STANDARD
                .decode(picture["data"].as_str().unwrap())
                .unwrap();
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(
                std::path::Path::new(&folder).join(format!("{name}{suffix}.png")),
                bytes,
            )
            .unwrap();
        }
    }

    pub async fn close(self) {
        Request::new(self.address, "localhost", &self.session)
            .method("DELETE")
            .send()
            .await;
    }
}
