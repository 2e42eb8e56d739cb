//! The flags that tell the operator how much config its gateways can hold.

use clap::Args;

use crate::operator::GatewayMemory;

#[derive(Args)]
pub struct GatewayMemoryFlags {
    /// The memory limit of a gateway pod's proxy, for the metric pointsman_config_cost_capacity
    #[arg(long, env = "POINTSMAN_PROXY_MEMORY", value_name = "QUANTITY", default_value = "2Gi", value_parser = bytes)]
    proxy_memory: u64,
    /// The memory limit of a gateway pod's agent, for the same metric
    #[arg(long, env = "POINTSMAN_AGENT_MEMORY", value_name = "QUANTITY", default_value = "1Gi", value_parser = bytes)]
    agent_memory: u64,
}

impl GatewayMemoryFlags {
    pub fn memory(&self) -> GatewayMemory {
        GatewayMemory {
            proxy: self.proxy_memory,
            agent: self.agent_memory,
        }
    }
}

/// Reads a quantity as Kubernetes writes it.
fn bytes(text: &str) -> Result<u64, String> {
    const UNITS: [(&str, u64); 8] = [
        ("Ki", 1 << 10),
        ("Mi", 1 << 20),
        ("Gi", 1 << 30),
        ("Ti", 1 << 40),
        ("k", 1000),
        ("M", 1_000_000),
        ("G", 1_000_000_000),
        ("T", 1_000_000_000_000),
    ];
    let with_unit = UNITS
        .iter()
        .find_map(|(unit, factor)| Some((text.strip_suffix(unit)?, *factor)));
    let (number, factor) = with_unit.unwrap_or((text, 1));
    match number.parse::<f64>() {
        Ok(number) if number.is_finite() && number > 0.0 => Ok((number * factor as f64) as u64),
        _ => Err("write a quantity such as 2Gi or 1500M".into()),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn quantities_are_read_in_the_forms_that_a_chart_value_can_have() {
        assert_eq!(super::bytes("1.5Gi"), Ok(3 << 29));
        assert_eq!(super::bytes("1500M"), Ok(1_500_000_000));
        assert_eq!(super::bytes("2.147483648e+09"), Ok(1 << 31));
        assert!(super::bytes("lots").is_err());
    }
}
